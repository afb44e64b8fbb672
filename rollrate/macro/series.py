"""One monthly series for each measure and region, from a folder of downloads."""

import re
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from rollrate.errors import InputError
from rollrate.macro.publishers import PUBLISHERS, read_macro_file
from rollrate.months import from_number, month_number
from rollrate.notes import note
from rollrate.settings.tapes import MacroSettings, TapeSettings
from rollrate.tables import Column, Table
from rollrate.tapes.deliveries import file_hash
from rollrate.tapes.formats.grids import open_grids
from rollrate.tapes.formats.sources import find_files, reading

c = pl.col
MEASURES = ("mortgage_rate", "unemployment", "house_prices")
INDEXES = ("prime", "sofr", "treasury_3m", "treasury_1y", "treasury_5y", "treasury_10y")
"""The measures that floating rates follow."""

MACRO = Table(
    "macro",
    "Macro series by month. A value counts from the end of the period that it describes.",
    (
        Column("measure", "text", "What is measured.", MEASURES + INDEXES),
        Column("region", "text", "A country (US), a US state (US-CA) or a NUTS level 1 region (UKI)."),
        Column("month", "month", "The month at whose end the value applies."),
    ),
    (
        Column("value", "number", "A rate as a fraction, or an index on its publisher's base."),
        Column("filled", "flag", "The value was missing, and the one before it stands in."),
        Column("series", "text", "The publisher's series."),
        Column("file", "text", "The file that it came from."),
        Column("sha256", "text", "That file's hash."),
    ),
)


def read_macro(folder: Path | None, settings: MacroSettings) -> pl.DataFrame:
    try:
        files = list(_files(folder, settings)) if folder else []
    except InputError as error:
        # The tapes' readers name the tapes' settings.
        raise InputError(re.sub(r"(?<=[Ss]et )tape\.", "macro.form.", str(error))) from None
    if not files:
        return MACRO.empty()
    series = ("measure", "region", "rank", "series", "file", "sha256")
    # Weekly values are averaged over their month.
    values = (
        pl.concat(files)
        .unique()
        .sort("value")
        .group_by(*series, "month")
        .agg(c("value").mean(), c("span").max())
    )
    # Indices are rebased between downloads, so one file supplies each. A rate's downloads are joined.
    place = ("measure", "region")
    values = (
        values.with_columns(last=c("month").max().over(series))
        .sort("rank", "series", "last", "file", descending=[False, False, True, True])
        .filter(c("series") == c("series").first().over(place))
        .filter((c("measure") != "house_prices") | (c("file") == c("file").first().over(place)))
        .unique([*place, "month"], keep="first")
    )
    _check_plausible(values)
    return _monthly(
        values.with_columns(
            value=c("value") / pl.when(c("measure") == "house_prices").then(1).otherwise(100)
        ),
        settings.max_gap,
    )


def _files(folder: Path, settings: MacroSettings) -> Iterator[pl.DataFrame]:
    for name, path in find_files(folder).items():
        sha256, found = file_hash(path, name), False
        with reading(name):
            for grid in open_grids(path, name, TapeSettings(**settings.form.model_dump())):
                if file := read_macro_file(grid, settings):
                    found = True
                    rank = PUBLISHERS.index(file.publisher)
                    yield file.values.with_columns(rank=rank, file=pl.lit(grid.name), sha256=pl.lit(sha256))
        if not found:
            raise InputError(
                f"{path} is in no known macro layout. Use a download from FRED, Freddie Mac, FHFA, BLS or "
                "HM Land Registry as it came, or move the file out of the folder."
            )


def _check_plausible(values: pl.DataFrame) -> None:
    typical = (
        values.group_by("measure", "series", "file")
        .agg(c("value").median(), low=c("value").min())
        .sort("file")
    )
    for measure, series, file, value, low in typical.iter_rows():
        if measure == "house_prices" and low <= 0:
            raise InputError(
                f"{file}: {series} falls to {low:g}, so it is not an index. Download the index's level."
            )
        if measure != "house_prices" and not (0 if measure in INDEXES else 0.3) <= value <= 40:
            raise InputError(
                f"{file}: {series} is typically {value:g}, which is no rate in percent. Download it again."
            )


def _monthly(values: pl.DataFrame, max_gap: int) -> pl.DataFrame:
    """Each value stands until the next is due, and for `max_gap` months more if that one is missing."""
    t = month_number("month")
    following = t.shift(-1).over("measure", "region")
    rows = (
        values.sort("measure", "region", "month")
        .with_columns(start=t, stop=pl.min_horizontal(following, t + c("span") + max_gap), resumes=following)
        .with_columns(t=pl.int_ranges("start", "stop"))
    )
    for series in rows.filter(c("resumes") > c("stop"))["series"].unique().sort():
        note(
            "warning",
            f"The macro series {series} has a gap of more than {max_gap} months, which is left blank.",
        )
    return MACRO.conform(
        rows.explode("t").with_columns(month=from_number(c("t")), filled=c("t") - c("start") >= c("span"))
    )
