"""The 12-month models: their scores, their calibration, and what they lean on."""

from collections.abc import Iterator

import polars as pl

from rollrate.models.learning.tables import MODEL_ROC
from rollrate.models.twelve_month.explain import STATE_FIELDS
from rollrate.models.twelve_month.forecasts import PD_GRADES, STATE_FORECASTS
from rollrate.report.blocks import Block, Heading, Section, Text, grid
from rollrate.report.charts import Axis, plot
from rollrate.report.sections.models import common
from rollrate.storage.results import Results

c = pl.col
_FIELDS_SHOWN = 10


def _blocks(book: Results) -> Iterator[Block]:
    champion = common.champion_name(book, "state")
    if champion is None:
        return
    yield Text(
        "These models give the chances that within 12 months a loan defaults or prepays, "
        "or else ends in arrears or performing."
    )
    yield common.score_grid(
        book,
        "state",
        "Scores on current rows",
        {
            "log_loss_current": ("Log loss", "number"),
            "log_loss_gain_current": ("Below base rates", "percent"),
            "brier_current": ("Brier", "number"),
            "auc_default_current": ("AUC, default", "ratio"),
            "auc_prepaid_current": ("AUC, prepaying", "ratio"),
            "actual_over_expected_default_current": ("Actual over expected, default", "ratio"),
            "actual_over_expected_prepaid_current": ("The same, prepaying", "ratio"),
        },
        "Late rows are easy to rank, and would flatter every model.",
    )
    yield from common.calibration(book, "state", champion, "default", "default")
    yield from common.by_year(
        book, "state", champion, "actual_over_expected_default_current", "Defaults against forecast, by year"
    )
    roc = book.read(MODEL_ROC).filter(task="state", model=champion)
    for subset in ("current", "all"):
        if len(curves := roc.filter(subset=subset)):
            yield plot(
                f"ROC curves, {subset} rows",
                curves.with_columns(c("outcome").replace("prepaid", "prepayment")),
                Axis("false_positive_rate", "Share of other rows flagged", "percent"),
                Axis("true_positive_rate", "Share of events flagged", "percent"),
                "outcome",
                diagonal=True,
                caption="The champion, on test loans.",
            )
    if len(grades := book.read(PD_GRADES)):
        yield grid(
            "PD grades",
            grades.with_columns(rate=c("defaults") / c("loans")),
            {
                "band": ("PD", "text"),
                "loans": ("Loans", "count"),
                "defaults": ("Defaults", "count"),
                "pd": ("Forecast", "percent"),
                "rate": ("Observed", "percent"),
                "p_value": ("Jeffreys p", "p_value"),
            },
            "At most one month of each test loan. A p-value under 0.05 suggests that the grade's PD is too low.",
            wide=False,
        )
    yield from common.learning_curve(book, "state", "network", "Log loss")
    yield Heading("Observed against forecast defaults, on the current rows of test loans", folded=True)
    fields = ("month", "age", "score", "rate", "indexed_ltv", "dti")
    yield from common.fit_charts(
        book, "state", ["logit", "boosting", "network"], "default", "12-month default rate", fields
    )
    yield from _explanations(book)


def _explanations(book: Results) -> Iterator[Block]:
    fields = book.read(STATE_FIELDS).with_columns(common.spoken("field"))
    if fields.is_empty():
        return
    yield Heading("What the models lean on", folded=True)
    for column, title, axis, caption in (
        (
            "significance",
            "Significance",
            "Rise in log loss",
            "When the field is shuffled among rows. Related fields share the credit.",
        ),
        (
            "impact_default",
            "Impact on PD",
            "Mean change in PD",
            "From one bucket of the field to the next, all else equal.",
        ),
    ):
        top = fields.group_by("field").agg(rank=c(column).mean()).top_k(_FIELDS_SHOWN, by=["rank", "field"])
        rows = fields.join(top, on="field").sort("rank", "field", "model", descending=True)
        yield plot(
            title,
            rows,
            Axis(column, axis, "percent"),
            Axis("field", "Field", "text"),
            "model",
            style="across",
            caption=caption,
        )


SECTION = Section("Twelve-month models", (STATE_FORECASTS, STATE_FIELDS, PD_GRADES), _blocks)
