"""The usual notes to the accounts: ageing, credit quality by year of origination, and stages."""

from datetime import date

import polars as pl

from rollrate.allowance.ecl import AMOUNTS, BALANCE, INDIVIDUAL, STAGE
from rollrate.basis import ASSUMED
from rollrate.panel.panel import Panel, Shard
from rollrate.panel.states import LIVE
from rollrate.panel.tables import PRODUCT
from rollrate.tables import Column, Frames, Table

c = pl.col
_LOANS = Column("loans", "count", "Loans that owe something.")
_YEARS_SHOWN, _SCORE_BAND = 5, 50
_TERMS = (
    c("grade", "revolving"),
    (c("score") // _SCORE_BAND * _SCORE_BAND).cast(pl.Int64),
    c("origination_month").dt.year().alias("made"),
)
OTHER_VINTAGES = ("prior", "revolving", "unknown")

AGEING = Table(
    "ageing",
    "What is owed, by how late it is.",
    (PRODUCT, Column("state", "text", "The state, as in `projection_loans`.", LIVE)),
    (_LOANS, BALANCE),
)
CREDIT_QUALITY = Table(
    "credit_quality",
    "What is owed, and the year's gross charge-offs, by grade and year of origination.",
    (
        PRODUCT,
        Column(
            "grade",
            "text",
            "The tape's grade; in a product with none, a band of credit scores; else whether the loan is in default.",
        ),
        Column(
            "vintage", "text", "One of the last five calendar years, or `prior`, `revolving` or `unknown`."
        ),
    ),
    (
        _LOANS,
        BALANCE,
        Column(
            "charged_off",
            "money",
            "In the cut-off's calendar year, before any recoveries that the tapes give apart.",
        ),
    ),
)
ALLOWANCE_BY_STAGE = Table(
    "allowance_by_stage",
    "Balance and IFRS 9 allowance by stage, before management's adjustments.",
    (PRODUCT, STAGE),
    (_LOANS, BALANCE, Column("allowance", "money", "The loans' allowance."), ASSUMED),
)


def subtotals(shard: Shard, allowance: pl.DataFrame) -> pl.DataFrame:
    """A shard's rows of `allowance`, added up as far as every table about the whole book allows.

    Only a loan that was assessed by itself keeps its `loan_id`.
    """
    terms = shard.loans.select("loan_id", *_TERMS).collect()
    rows = allowance.join(terms, on="loan_id", how="left", maintain_order="left")
    rows = rows.with_columns(pl.when(method=INDIVIDUAL).then("loan_id"))
    key = ("product", "method", "stage", "state", "assumed", *terms.columns)
    return rows.group_by(key, maintain_order=True).agg(c("balance", *AMOUNTS.values()).sum(), loans=pl.len())


def build_disclosures(panel: Panel, allowance: pl.DataFrame, ledger: pl.DataFrame) -> Frames:
    """From the `subtotals` of `allowance`."""
    totals = c("loans", "balance").sum()
    by_stage = allowance.group_by("product", "stage").agg(totals, c("allowance").sum(), c("assumed").first())
    return {
        AGEING.name: allowance.group_by("product", "state").agg(totals).sort("product", "state"),
        CREDIT_QUALITY.name: _credit_quality(panel, allowance, ledger),
        ALLOWANCE_BY_STAGE.name: by_stage.sort("product", "stage"),
    }


def _credit_quality(panel: Panel, allowance: pl.DataFrame, ledger: pl.DataFrame) -> pl.DataFrame:
    year = panel.facts.cut_off.year
    lost = ledger.filter(c("month") >= date(year, 1, 1), c("charged_off") != 0)
    lost = lost.select("loan_id", "product", "charged_off", defaulted=True).join(
        panel.of_loans(lost["loan_id"], *_TERMS), on="loan_id", how="left", maintain_order="left"
    )
    rows = pl.concat([allowance.with_columns(defaulted=c("state") == "dpd90"), lost], how="diagonal")
    grade = (
        pl.when(c("grade").count().over("product") > 0)
        .then("grade")
        .when(c("score").count().over("product") > 0)
        .then(pl.format("score {} to {}", "score", c("score") + _SCORE_BAND - 1))
        .when("defaulted")
        .then(pl.lit("nonperforming"))
        .otherwise(pl.lit("performing"))
    )
    vintage = (
        pl.when("revolving")
        .then(pl.lit("revolving"))
        .when(c("made") <= year - _YEARS_SHOWN)
        .then(pl.lit("prior"))
        .otherwise(c("made").cast(pl.String))
    )
    rows = rows.with_columns(grade=grade.fill_null("ungraded"), vintage=vintage.fill_null("unknown"))
    key = ("product", "grade", "vintage")
    return rows.group_by(key).agg(c("loans", "balance", "charged_off").sum()).sort(key)
