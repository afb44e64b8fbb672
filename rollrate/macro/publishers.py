"""Macro series as their publishers offer them for download."""

import re
from collections.abc import Callable
from dataclasses import replace
from itertools import zip_longest
from typing import NamedTuple

import polars as pl

from rollrate.errors import InputError
from rollrate.months import add_months, month_number
from rollrate.notes import note
from rollrate.regions import CENSUS_REGIONS, STATES_BY_FIPS, UK_AREAS
from rollrate.settings.tapes import MacroSettings
from rollrate.tapes.formats.cells import Cutter
from rollrate.tapes.formats.coded import Coded
from rollrate.tapes.formats.grids import Grid, Header, heading, usual_width
from rollrate.tapes.formats.layout import Cell, Layout, positions
from rollrate.tapes.formats.values import Spelling

c = pl.col
SCHEMA = {
    "measure": pl.String,
    "region": pl.String,
    "series": pl.String,
    "month": pl.Date,
    "span": pl.Int64,
    "value": pl.Float64,
}
"""`month` is the last of the `span` months that the value describes. Rates are still in percent."""

_STATE = "|".join(CENSUS_REGIONS)
# Patterns of FRED ids, what they measure, and their region.
_FRED = (
    (r"MORTGAGE30US", "mortgage_rate", "US"),
    (r"[DWM]?PRIME", "prime", "US"),
    (r"SOFR(?:30DAYAVG)?", "sofr", "US"),
    (r"[DW]?GS3MO?|[DW]TB3(?:MS)?|TB3MS", "treasury_3m", "US"),
    *((rf"[DW]?GS{years}(?:YR)?", f"treasury_{years}y", "US") for years in (1, 5, 10)),
    (r"UNRATE(?:NSA)?", "unemployment", "US"),
    (rf"({_STATE})URN?", "unemployment", r"US-\1"),
    (r"LR(?:HU|UN)TTTT(\w\w)[MQ]156[SN]", "unemployment", r"\1"),
    (r"USSTHPI|CSUSHPI(?:NSA|SA)|HPIPONM226[SN]", "house_prices", "US"),
    (rf"({_STATE})STHPI", "house_prices", r"US-\1"),
    (r"Q(\w\w)N628BIS", "house_prices", r"\1"),
)


class MacroFile(NamedTuple):
    publisher: str
    values: pl.DataFrame


def read_macro_file(grid: Grid, settings: MacroSettings) -> MacroFile | None:
    for publisher, read in _PUBLISHERS.items():
        values = read(grid, settings)
        if values is not None:
            values = values.select(*SCHEMA).cast(pl.Schema(SCHEMA)).drop_nulls()
            if values.is_empty():
                note("warning", f"{grid.name} holds no value of a series that is used.")
            return MacroFile(publisher, values)
    return None


def _table(grid: Grid, header: Header | None, ragged: bool = False, /, **cells: Cell) -> pl.DataFrame:
    """The named cells of every data line. A line or value that cannot be read refuses the file."""
    width = len(header.names) if header else usual_width([row for _, row in grid.sample])
    layout = Layout("a macro file", next(iter(cells.values())), width, monthly=cells, header=header)
    found = positions(layout, grid)
    cutter, spelling = Cutter(grid, layout, found), Spelling(grid)
    if ragged:
        cutter.fewest = max(found.values())
    text = pl.concat(
        pl.DataFrame(
            {"line": cut.lines, "fault": faults} | {str(at): cut.columns[at].text for at in cut.columns}
        )
        for cut, faults in map(cutter.cut, grid.blocks)
    )
    # A source line below the table has no digit where a date or a value belongs.
    numeric = [str(at) for cell, at in found.items() if cell.kind != "label"]
    text = text.filter(pl.any_horizontal(c(*numeric).str.contains(r"^\W*\d|\d\W*$")).fill_null(False))
    raw = {cell: Coded.of(text[str(at)]) for cell, at in found.items()}
    # No rate or index has a thousands mark that its decimals could be taken for.
    spelling.settle(
        (replace(cell, kind="percent") if cell.kind == "number" else cell, raw[cell]) for cell in raw
    )
    faults = text["fault"]
    columns = {}
    for name, cell in cells.items():
        column = raw.get(cell) or Coded.empty(len(text))
        columns[name], unreadable = spelling.convert(cell, column)
        faults = faults.zip_with(pl.Series(~unreadable), column.text + " cannot be read")
    if faults.count():
        first = faults.is_not_null().arg_max() or 0
        raise InputError(
            f"{grid.name}, line {text['line'][first]}: {faults[first]}. Download the file again."
        )
    return pl.DataFrame(columns)


def _series(
    frame: pl.DataFrame, measure: str, series: str, region: str | pl.Expr, span: int | pl.Expr = 1
) -> pl.DataFrame:
    region = pl.lit(region) if isinstance(region, str) else region
    return frame.with_columns(measure=pl.lit(measure), series=pl.lit(series), region=region, span=span)


def _fred(grid: Grid, settings: MacroSettings) -> pl.DataFrame | None:
    header = grid.header(["observation_date", "DATE"], 1)
    if header is None:
        return None
    dated = next(name for name in header.names if heading(name) in ("date", "observationdate"))
    ids = [name for name in header.names if name and name != dated]
    known = {name: meaning for name in ids if (meaning := _fred_meaning(name.upper(), settings))}
    # A tape may have a column named Date too, but it repeats its dates.
    rows = [cells for line, cells in grid.sample if line > header.line]
    is_series = len({cells[0] for cells in rows}) == len(rows) and header.names[0] == dated
    if not known and not (ids and is_series and all(re.fullmatch(r"[A-Z0-9_]+", name) for name in ids)):
        return None
    for name in sorted(set(ids) - set(known)):
        note(
            "warning",
            f"{grid.name}: the series {name} is not used. To use it, describe it under macro.series in book.toml.",
        )
    cells = {f"value {name}": Cell(name, "number") for name in known}
    table = _table(grid, header, date=Cell(dated, "month"), **cells)
    return _fred_series(table, list(known), settings)


def _fred_series(table: pl.DataFrame, names: list[str], settings: MacroSettings) -> pl.DataFrame:
    frames = [pl.DataFrame(schema=SCHEMA)]
    for name in names:
        measure, region = _fred_meaning(name.upper(), settings) or ("", "")
        values = table.select(month="date", value=f"value {name}").drop_nulls()
        # FRED dates a quarter or a year by its first day.
        span = values.select(month_number("month").unique().sort().diff().min()).item()
        span = 3 if re.search("STHPI|BIS|Q156", name.upper()) else span if span in (3, 12) else 1
        values = values.with_columns(month=add_months("month", span - 1 - month_number("month") % span))
        frames.append(_series(values, measure, name.upper(), region, span))
    return pl.concat(frames, how="diagonal_relaxed")


def _fred_api(grid: Grid, settings: MacroSettings) -> pl.DataFrame | None:
    """The API's observations do not name their series, so the file's name must. A value's last revision counts."""
    if not (header := grid.header(["realtime_start", "date", "value"])):
        return None
    words = [
        word.upper() for part in grid.name.split("/")[::-1] for word in re.findall(r"[A-Za-z0-9]+", part)
    ]
    name = next((word for word in words if _fred_meaning(word, settings)), None)
    if name is None:
        raise InputError(
            f"{grid.name} comes from FRED's API, which leaves out the name of the series. Name the file for it, as in "
            "UNRATE.csv. If it is not a built-in series, describe it under macro.series in book.toml."
        )
    cells = {"revised": Cell("realtime_start", "date"), f"value {name}": Cell("value", "number")}
    table = _table(grid, header, date=Cell("date", "month"), day=Cell("date", "date"), **cells)
    return _fred_series(table.sort("revised").unique("day", keep="last"), [name], settings)


def _fred_meaning(name: str, settings: MacroSettings) -> tuple[str, str] | None:
    for given, series in settings.series.items():
        if given.upper() == name:
            return series.measure, series.region.upper()
    for pattern, measure, region in _FRED:
        if found := re.fullmatch(pattern, name):
            return measure, found.expand(region).replace("GB", "UK")
    return None


def _pmms(grid: Grid, _: MacroSettings) -> pl.DataFrame | None:
    if not (header := grid.header(["date", "pmms30"])):
        return None
    table = _table(grid, header, True, month=Cell("date", "month"), value=Cell("pmms30", "number"))
    return _series(table, "mortgage_rate", "PMMS", "US")


def _state(name: str) -> pl.Expr:
    return (
        pl.when(c(name) == "USA")
        .then(pl.lit("US"))
        .when(c(name).is_in(list(CENSUS_REGIONS)))
        .then("US-" + c(name))
    )


def _fmhpi(grid: Grid, _: MacroSettings) -> pl.DataFrame | None:
    if not (header := grid.header(["Year", "Month", "GEO_Type", "GEO_Name"])):
        return None
    cells = {
        "year": Cell("Year", "count"),
        "period": Cell("Month", "count"),
        "place": Cell("GEO_Name", "label"),
    }
    table = _table(grid, header, **cells, value=Cell(("Index_SA", "Index_NSA"), "number", required=True))
    return _series(_dated(grid, table, 1), "house_prices", "FMHPI", _state("place"))


def _dated(grid: Grid, table: pl.DataFrame, span: int | pl.Expr) -> pl.DataFrame:
    month = c("period") * span
    if not table.select((month.is_between(1, 12) & c("year").is_between(1900, 2199)).all()).item():
        raise InputError(f"{grid.name} has a year, quarter or month that is out of range. Download it again.")
    return table.with_columns(month=pl.date("year", month, 1))


def _fhfa_states(grid: Grid, _: MacroSettings) -> pl.DataFrame | None:
    rows = grid.rows_like({1: _STATE, 2: r"[12]\W?\d{3}([.,]0+)?", 3: r"0?[1-4]([.,]0+)?", 4: r"\d.*"})
    if not rows or any(any(row[5:]) for row in rows):
        return None
    table = _table(
        grid,
        None,
        place=Cell(1, "label"),
        year=Cell(2, "count"),
        period=Cell(3, "count"),
        value=Cell(4, "number"),
    )
    return _series(_dated(grid, table, 3), "house_prices", "FHFA all-transactions", _state("place"), 3)


def _fhfa_master(grid: Grid, _: MacroSettings) -> pl.DataFrame | None:
    labels = ("hpi_type", "hpi_flavor", "frequency", "place_id")
    if not (header := grid.header([*labels, "yr", "period", "index_nsa"])):
        return None
    cells = {
        "year": Cell("yr", "count"),
        "period": Cell("period", "count"),
        "value": Cell("index_nsa", "number"),
    }
    table = _table(grid, header, **cells, **{name: Cell(name, "label") for name in labels})
    table = table.filter(
        c("hpi_type") == "TRADITIONAL", c("hpi_flavor").is_in(["ALL-TRANSACTIONS", "PURCHASE-ONLY"])
    )
    span = pl.when(c("frequency") == "MONTHLY").then(1).otherwise(3)
    name = pl.format("FHFA {}, {}", c("hpi_flavor").str.to_lowercase(), c("frequency").str.to_lowercase())
    return _series(_dated(grid, table, span), "house_prices", "", _state("place_id"), span).with_columns(
        series=name
    )


def _bls(grid: Grid, _: MacroSettings) -> pl.DataFrame | None:
    if not (header := grid.header(["series_id", "year", "period", "value"])):
        return None
    cells = {"id": Cell("series_id", "label"), "code": Cell("period", "label"), "year": Cell("year", "count")}
    table = _table(grid, header, True, **cells, value=Cell("value", "number"))
    # Measure 03 is the rate, and M13 is a year's average.
    rates = table.filter(
        c("id").str.contains(r"^(LA[SU]ST\d\d0{11}03|LNS14000000|LNU04000000)$"),
        c("code").str.contains(r"^M(0[1-9]|1[0-2])$"),
    )
    rates = _dated(grid, rates.with_columns(period=c("code").str.slice(1).cast(pl.Int64)), 1)
    state = "US-" + c("id").str.slice(5, 2).replace_strict(STATES_BY_FIPS, default=None)
    region = pl.when(c("id").str.starts_with("LN")).then(pl.lit("US")).otherwise(state)
    name = c("id").str.slice(2, 1).replace({"S": "BLS adjusted", "U": "BLS unadjusted"})
    return _series(rates, "unemployment", "", region).with_columns(series=name)


def _bls_workbook(grid: Grid, _: MacroSettings) -> pl.DataFrame | None:
    """The states' workbook has its headings on three rows. It also lists a city and a county."""
    top, bottom = grid.header(["FIPS Code", "State and area"]), grid.header(["Year", "Month", "Rate"])
    if not (top and bottom):
        return None
    names = [lower or upper for upper, lower in zip_longest(top.names, bottom.names, fillvalue="")]
    cells = {
        "year": Cell("Year", "count"),
        "period": Cell("Month", "count"),
        "value": Cell("Rate", "number", letters=("–",)),
    }
    table = _table(
        grid,
        Header(bottom.line, names),
        True,
        **cells,
        code=Cell("FIPS Code", "label"),
        area=Cell("State and area", "label"),
    )
    # Los Angeles County's 037 would pass for North Carolina's 37.
    table = table.filter(~c("area").str.contains("COUNTY|CITY"))
    state = "US-" + c("code").str.zfill(2).replace_strict(STATES_BY_FIPS, default=None)
    titles = " ".join(cell for line, row in grid.sample if line < top.line for cell in row).lower()
    name = "BLS unadjusted" if "not seasonally" in titles else "BLS adjusted"
    return _series(_dated(grid, table, 1), "unemployment", name, state)


def _uk_hpi(grid: Grid, _: MacroSettings) -> pl.DataFrame | None:
    if not (header := grid.header(["Date", "RegionName", "AreaCode"])):
        return None
    # The full file leaves the adjusted index blank for some regions.
    index = Cell(("Index", "IndexSA"), "number", required=True)
    table = _table(grid, header, month=Cell("Date", "month"), area=Cell("AreaCode", "label"), value=index)
    return _series(table, "house_prices", "UK HPI", c("area").replace_strict(UK_AREAS, default=None))


# In order of preference, where two give the same measure for a region. FRED's headings are the loosest.
_PUBLISHERS: dict[str, Callable[[Grid, MacroSettings], pl.DataFrame | None]] = {
    "Freddie Mac house price index": _fmhpi,
    "FHFA state house price index": _fhfa_states,
    "FHFA master house price file": _fhfa_master,
    "UK house price index": _uk_hpi,
    "Freddie Mac mortgage rate survey": _pmms,
    "BLS unemployment": _bls,
    "BLS state workbook": _bls_workbook,
    "FRED API export": _fred_api,
    "FRED series": _fred,
}
PUBLISHERS = tuple(_PUBLISHERS)
