"""The economy, written as its publishers' downloads."""

from pathlib import Path

import numpy as np
import polars as pl

from rollrate.synthetic.economy import MONTHS, NO_US_SURVEY, Economy, weekly_rate
from rollrate.synthetic.months import CUTOFF, first_day, spell

_MONTH = pl.col("month")


def write_us_macro(folder: Path, economy: Economy) -> None:
    thursdays, rates = weekly_rate()
    weeks = pl.DataFrame({"observation_date": thursdays, "MORTGAGE30US": rates})
    weeks.write_csv(folder / "MORTGAGE30US.csv", float_precision=2)

    surveys = {f"{r.code}UR": row for row, r in enumerate(economy.regions) if r.surveyed} | {"UNRATE": -1}
    for series, row in surveys.items():
        write_fred(folder, series, np.where(MONTHS == NO_US_SURVEY, np.nan, economy.unemployment[row]))

    places = [*(("State", region.area) for region in economy.regions), ("US", "USA")]
    pl.concat(
        pl.DataFrame({"month": MONTHS, "index": index}).select(
            Year=_MONTH // 12 + 1970,
            Month=_MONTH % 12 + 1,
            GEO_Type=pl.lit(kind),
            GEO_Name=pl.lit(name),
            GEO_Code=pl.lit("."),
            Index_NSA="index",
            Index_SA="index",
        )
        for (kind, name), index in zip(places, economy.prices, strict=True)
    ).write_csv(folder / "fmhpi_master_file.csv", float_precision=2)


def write_uk_macro(folder: Path, economy: Economy) -> None:
    write_fred(folder, "LRHUTTTTGBM156S", economy.unemployment[-1])

    places = [*((region.name, region.area) for region in economy.regions), ("United Kingdom", "K02000001")]
    index = pl.col("index")
    price = (index * 1800).round().cast(pl.Int64)
    pl.concat(
        pl.DataFrame({"month": MONTHS, "index": levels}).select(
            spell(_MONTH, "%d/%m/%Y").alias("Date"),
            pl.lit(name).alias("RegionName"),
            pl.lit(area).alias("AreaCode"),
            price.alias("AveragePrice"),
            index.alias("Index"),
            index.alias("IndexSA"),
            (index.pct_change(1) * 100).alias("1m%Change"),
            (index.pct_change(12) * 100).alias("12m%Change"),
            price.alias("AveragePriceSA"),
            (index * 60).cast(pl.Int64).alias("SalesVolume"),
            (price * 3 // 2).alias("DetachedPrice"),
            index.alias("DetachedIndex"),
        )
        for (name, area), levels in zip(places, economy.prices, strict=True)
    ).write_csv(folder / f"UK-HPI-full-file-{np.datetime64(CUTOFF, 'M')}.csv", float_precision=2)


def write_fred(folder: Path, series: str, values: np.ndarray, decimals: int = 1) -> None:
    pl.DataFrame({"month": MONTHS, series: values}, nan_to_null=True).select(
        first_day(_MONTH).alias("observation_date"), series
    ).write_csv(folder / f"{series}.csv", float_precision=decimals)
