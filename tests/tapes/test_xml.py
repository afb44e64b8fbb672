"""ESMA's auth.099 and the SEC's ABS-EE."""

import gzip

import pytest

from rollrate.tapes.formats import limits, xml
from tests.support import book_in
from tests.tapes.books import assert_same, delimited, month, refusal, write


def nested(path, inner, attributes=""):
    for name in reversed(path.split("/")):
        inner, attributes = f"<{name}{attributes}>{inner}</{name}>", ""
    return inner


def asset(day, balance, **more):
    return {
        "assetNumber": "V1",
        "reportingPeriodEndingDate": day,
        "originatorName": "A &amp; B",
        "originationDate": "06/2022",
        "reportingPeriodInterestRatePercentage": 0.0804,
        "reportingPeriodActualEndBalanceAmount": balance,
    } | more


ASSETS = [
    asset("01-31-2024", 10_000, currentDelinquencyStatus=95),
    asset("02-29-2024", 0, zeroBalanceCode=4, chargedoffPrincipalAmount=10_000),
    asset("03-31-2024", 0, zeroBalanceCode=4, recoveredAmount=3_925),
    asset("04-30-2024", 0, zeroBalanceCode=4, recoveredAmount=75, chargedoffPrincipalAmount=-75),
]


def abs_ee(assets=ASSETS, prolog=""):
    records = "".join(nested("assets", "".join(nested(*pair) for pair in each.items())) for each in assets)
    return f'<?xml version="1.0"?>{prolog}<assetData xmlns="urn:example:autoloan">{records}</assetData>'


@pytest.mark.parametrize("rows_a_block", [2, 20_000])
@pytest.mark.parametrize(
    "encode", [str.encode, lambda text: text.encode("utf-16"), lambda text: gzip.compress(text.encode())]
)
def test_abs_ee(tmp_path, monkeypatch, encode, rows_a_block):
    monkeypatch.setattr(xml, "_BLOCK_ROWS", rows_a_block)
    book = book_in(write(tmp_path, {"ex102.xml": encode(abs_ee())}))
    assert book["panel"]["state", "rate"].rows() == [("dpd90", 0.0804), ("liquidated", 0.0804)]
    assert book["loans"]["seller", "product", "net_loss"].row(0) == ("A & B", "auto", 6_000)


def test_abs_ee_as_a_table_gives_the_same(tmp_path):
    names = list({name: None for each in ASSETS for name in each})
    table = delimited([names, *([each.get(name) for name in names] for each in ASSETS)]).replace("&amp;", "&")
    assert_same(
        book_in(write(tmp_path / "csv", {"t.csv": table})),
        book_in(write(tmp_path / "xml", {"t.xml": abs_ee()})),
    )


def exposure(loan, balance, days, values, kind="ResdtlRealEsttLn"):
    def amount(name, value):
        return nested(f"{name}/Val", nested("Amt", value, ' Ccy="EUR"'))

    common = (
        nested(
            "UndrlygXpsrDtls/BalDtls",
            amount("CurPrncplBal", balance) + nested("OrgnlPrncplBal/NoDataOptn/NoData", "ND5"),
        )
        + nested("IntrstRateDtls", nested("CmonData/CurRate/Rate", 3.5) + nested("Tp/Cd", "FXRL"))
        + nested(
            "PrfrmncDtls",
            nested("GnlAttrbts/AcctSts", "ARRE" if days else "PERF")
            + nested("ArrearsDtls/NbOfDaysInArrears", days),
        )
    )
    properties = "".join(
        nested(
            "Coll",
            nested("CollIdr/NewIdr", n)
            + nested(
                "CollCmonData/Valtn/CurInf", amount("ValtnAmt", value) + nested("ValtnDt/Dt", "2023-05-01")
            ),
        )
        for n, value in enumerate(values)
    )
    ids = nested(
        "UndrlygXpsrId", nested("NewUndrlygXpsrIdr", f"new {loan}") + nested("OrgnlUndrlygXpsrIdr", loan)
    )
    return nested(
        "UndrlygXpsrRcrd",
        ids + nested(f"UndrlygXpsrData/{kind}/PrfrmgLn", nested("UndrlygXpsrCmonData", common) + properties),
    )


def auth_099(records, action="NewCrrctn"):
    report = nested(f"{action}/ScrtstnRpt", nested("CutOffDt", "2024-03-31") + records)
    return nested(
        "Document",
        nested("ScrtstnNonAsstBckdComrclPprUndrlygXpsrRpt", report),
        ' xmlns="urn:example:auth.099"',
    )


def test_auth_099(tmp_path):
    book = book_in(
        write(
            tmp_path,
            {"pool.xml": auth_099(exposure("A", 900.5, 0, [1000, 500]) + exposure("B", 800, 61, [2000]))},
        )
    )
    assert book["panel"]["loan_id", "month", "balance", "state", "rate", "valuation"].rows() == [
        ("A", month("2024-03"), 900.5, "current", 0.035, 1500),
        ("B", month("2024-03"), 800, "dpd60", 0.035, 2000),
    ]
    assert (
        book["loans"]["rate_type", "original_balance"].row(0) == ("fixed", None)
        and book.facts.currency == "EUR"
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (abs_ee(prolog='<!DOCTYPE assetData [<!ENTITY x SYSTEM "beside.txt">]>'), "DOCTYPE"),
        (abs_ee()[:-30], "cut short"),
        (abs_ee([asset("01-31-2024", nested("/".join("x" * limits.XML_DEPTH), 1))]), "levels of elements"),
        (abs_ee([asset("01-31-2024", "1" * 2 * limits.LINE_BYTES)]), "bytes in one"),
        (abs_ee([{f"e{n}": 1 for n in range(limits.COLUMNS + 1)}]), "kinds of element"),
        (auth_099(exposure("A", 1, 0, [], "AutomblLn")), "only residential mortgages"),
        (auth_099("", "Cxl"), "cancels"),
        ("<notes><note>x</note></notes>", "neither"),
    ],
    ids=lambda value: value[:20],
)
def test_xml_that_is_refused(tmp_path, text, cause):
    message = refusal(book_in(write(tmp_path, {"t.xml": text})))
    assert "t.xml" in message and cause in message
