"""Macro files as their publishers offer them."""

import polars as pl
import pytest

from rollrate.errors import InputError
from rollrate.macro.series import read_macro
from rollrate.notes import collect_notes
from rollrate.settings.tapes import MacroSettings
from tests.support import sample
from tests.tapes.books import month, write

MASTER = "hpi_type,hpi_flavor,frequency,level,place_name,place_id,yr,period,index_nsa,index_sa\n"
BLS = "series_id      \tyear\tperiod\t  value\tfootnote_codes\n"
# Each file has one value that is used, which applies from March 2020.
FILES = {
    "FRED": ("observation_date,UNRATE\n2020-02-01,\n2020-03-01,4.4", "unemployment", "US", 0.044),
    "FRED until 2024": ("DATE,NDUR\n2020-02-01,.\n2020-03-01,2.5", "unemployment", "US-ND", 0.025),
    "FRED weekly": ("MORTGAGE30US;DATE\n3,2;2020-03-05\n3,6;2020-03-12", "mortgage_rate", "US", 0.034),
    "FRED quarterly": ("DATE,CASTHPI\n2020-01-01,650.5", "house_prices", "US-CA", 650.5),
    "PMMS": (
        'date,pmms30,pmms30p,pmms15,pmms15p\r\n3/5/2020,3.2, ,,\r\n"3/19/2020","3.6",""\r\n',
        *("mortgage_rate", "US", 0.034),
    ),
    "FMHPI": (
        "Year,Month,GEO_Type,GEO_Name,GEO_Code,Index_NSA,Index_SA\n"
        '2020,3,State,TX,.,201,200\n2020,3,CBSA,"Waco, TX",1,9,9',
        *("house_prices", "US-TX", 200),
    ),
    "BLS workbook": (
        "By state,,,,,\nFIPS Code,State and area,Period,,Unemployment,\n,,Year,Month,Total,Rate\n"
        "06,California,2020,03,900,5.5\n037,Los Angeles County,2020,03,90,6.6\nA footnote,,,,,",
        *("unemployment", "US-CA", 0.055),
    ),
    "FHFA states": ("ND,2020,1,330.25", "house_prices", "US-ND", 330.25),
    "FHFA master": (
        MASTER + "traditional,all-transactions,quarterly,State,Ohio,OH,2020,1,300,\n"
        "distress-free,purchase-only,quarterly,State,Ohio,OH,2020,1,9,",
        *("house_prices", "US-OH", 300),
    ),
    "BLS states": (
        BLS + "LASST060000000000003  \t2020\tM03\t 5.5\t\nLASST060000000000003  \t2020\tM13\t 9\t\n"
        "LASST060000000000004  \t2020\tM03\t 99999\t\nLASST060000000000003  \t2020\tM04\t -\tX",
        *("unemployment", "US-CA", 0.055),
    ),
    "BLS nation": (BLS + "LNS14000000\t2020\tM03\t4.4\t", "unemployment", "US", 0.044),
    "UK HPI": (
        "Date,RegionName,AreaCode,Index\n01/03/2020,London,E12000007,120\n"
        '01/02/2020,"Town, City of",E06000023,9',
        *("house_prices", "UKI", 120),
    ),
}


def read(folder, *texts, **settings):
    write(folder, {f"{n}.csv": text for n, text in enumerate(texts)})
    with collect_notes() as notes:
        return read_macro(folder, MacroSettings(**settings)), " ".join(note.text for note in notes)


@pytest.mark.parametrize("name", FILES)
def test_each_format(tmp_path, name):
    text, measure, region, value = FILES[name]
    macro, notes = read(tmp_path, text)
    assert macro.select("measure", "region", "month").row(0) == (measure, region, month("2020-03"))
    assert macro["value"].unique().to_list() == [pytest.approx(value)]
    assert not notes


def test_a_short_gap_is_filled_forward_and_a_long_one_left_blank(tmp_path):
    text = "DATE,UNRATE\n2025-09-01,4.4\n2025-11-01,4.6\n2026-03-01,5"
    macro, notes = read(tmp_path, text, max_gap=1)
    assert macro.select(pl.col("month").dt.month(), pl.col("value").round(3), "filled").rows() == [
        *((9, 0.044, False), (10, 0.044, True), (11, 0.046, False)),
        *((12, 0.046, True), (3, 0.05, False), (4, 0.05, True)),
    ]
    assert "gap of more than 1" in notes


def test_downloads_of_a_rate_are_joined_and_those_of_an_index_are_not(tmp_path):
    head = "DATE,UNRATE,CSUSHPISA\n"
    old, new = head + "2020-01-01,3,100\n2020-02-01,4,101", head + "2020-02-01,5,50\n2020-03-01,6,51"
    macro, _ = read(tmp_path, old, new, max_gap=0)
    assert macro["value"].to_list() == [50, 51, 0.03, 0.05, 0.06]


def test_an_unknown_series_is_used_once_it_is_described(tmp_path):
    text = "DATE,XYZ\n2020-01-01,3"
    macro, notes = read(tmp_path, text)
    assert macro.is_empty() and "macro.series" in notes
    macro, _ = read(tmp_path, text, series={"xyz": {"measure": "mortgage_rate", "region": "NL"}})
    assert macro.select("region", "value").row(0) == ("NL", 0.03)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("DATE,UNRATE\n2020-01-01,0.04", "no rate in percent"),
        ("DATE,USSTHPI\n2020-01-01,-2", "not an index"),
        ("DATE,UNRATE\n2020-01-01,4\n2020-02-01,high", "line 3"),
        ("DATE,UNRATE\n02/03/2020,4", "macro.form.day_first"),
        ("TX,2020,1,100\nTX,2020,5,100", "out of range"),
        ("some,other\nkind,of file", "no known macro layout"),
        ("", "no known macro layout"),
    ],
)
def test_a_bad_macro_file(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"0\.csv.*{cause}"):
        read(tmp_path, text)


def test_real_downloads():
    american, other = (read_macro(sample(name), MacroSettings()) for name in ("macro", "macro-other"))
    regions = dict(american.group_by("measure").agg(pl.col("region").n_unique()).rows())
    assert regions == {"mortgage_rate": 1, "unemployment": 52, "house_prices": 51}
    assert {"UK", "UKI", "UKM"} <= set(other["region"])
    # The same survey, from FRED and from its publisher.
    both = american.join(other, on=["measure", "region", "month"]).filter(pl.col("month") < month("2024-01"))
    assert len(both) > 600
    assert both["value"].to_list() == pytest.approx(both["value_right"].to_list(), abs=2e-4)


def test_freds_api_export_is_known_by_its_name_and_its_last_revision_counts(tmp_path):
    revisions = "2020-05-08,9999-12-31,2020-03-01,4.4\n2020-04-03,2020-05-07,2020-03-01,4.5"
    text = f"realtime_start,realtime_end,date,value\n{revisions}"
    found = read_macro(write(tmp_path / "named", {"fred_unrate.csv": text}), MacroSettings())
    assert found["region", "month", "value"].row(0) == ("US", month("2020-03"), pytest.approx(0.044))
    with pytest.raises(InputError, match="Name the file for it"):
        read_macro(write(tmp_path / "unnamed", {"observations.csv": text}), MacroSettings())
