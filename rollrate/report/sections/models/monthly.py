"""The monthly models: what drives each move, and how well it is forecast."""

from collections.abc import Iterator

import polars as pl

from rollrate.models.transition.tables import MONTHLY_LASSO_PATH, MONTHLY_LOADINGS
from rollrate.report.blocks import Block, Heading, Section, Text
from rollrate.report.charts import Axis, plot
from rollrate.report.formats import STATE_NAMES
from rollrate.report.sections.models import common
from rollrate.storage.results import Results

c = pl.col
_MOVES = {"dpd30": "Falling behind", "prepaid": "Prepayment"}


def _blocks(book: Results) -> Iterator[Block]:
    champion = common.champion_name(book, "monthly")
    if champion is None:
        return
    yield Text(
        "These models give the chance of each state next month. Their simplest rival is the matrix, "
        "with the reference's response."
    )
    every = "_current" if book.facts.reconstructed else ""
    yield common.score_grid(
        book,
        "monthly",
        "Scores",
        {
            f"log_loss{every}": ("Log loss", "number"),
            f"log_loss_gain{every}": ("Below the matrix", "percent"),
            f"brier{every}": ("Brier", "number"),
            "auc_dpd30_current": ("AUC, falling behind", "ratio"),
            "auc_prepaid_current": ("AUC, prepaying", "ratio"),
            "actual_over_expected_dpd30_current": ("Actual over expected, falling behind", "ratio"),
            "actual_over_expected_prepaid_current": ("The same, prepaying", "ratio"),
        },
        "All for current rows, since this book's late states are rebuilt."
        if every
        else "The last four are for current rows.",
    )
    loadings = book.read(MONTHLY_LOADINGS)
    for outcome, label in _MOVES.items():
        yield Heading(f"{label}, from current", folded=True)
        ranked = loadings.filter(from_state="current", to_state=outcome).sort(
            c("loading").abs(), descending=True
        )
        if len(ranked):
            yield plot(
                f"The logit's largest loadings, of {len(ranked)}",
                ranked.head(12).with_columns(common.spoken("term")),
                Axis("loading", "Log odds per std. dev."),
                Axis("term", "Term", "text"),
                style="across",
                caption="They add to the reference's response, so a term may only temper it.",
            )
        yield from common.calibration(book, "monthly", champion, outcome, label.lower())
        fields = ("month", "age", "vintage", "dti" if outcome == "dpd30" else "incentive")
        yield from common.fit_charts(
            book, "monthly", ["logit", "network"], outcome, f"Monthly rate of {label.lower()}", fields
        )
    yield Heading("Fitting", folded=True)
    path, caption = book.read(MONTHLY_LASSO_PATH), "Each move takes the best point on its path."
    move = pl.concat_str(c("from_state", "to_state").replace(STATE_NAMES), separator=" → ")
    if path["product"].n_unique() > 1:
        path, move = path.filter(from_state="current", to_state="dpd30"), common.spoken("product")
        caption += " Only falling behind is drawn."
    if len(path := path.with_columns(move=move).filter(pl.len().over("move") > 1)):
        path = path.with_columns(change=c("score") / c("score").first().over("move") - 1)
        measure = "AUC" if book.settings.models.select_by == "auc" else "log loss"
        yield plot(
            "The logit's lasso paths",
            path,
            Axis("terms", "Terms in the model", "count"),
            Axis("change", f"Change in validation {measure}", "percent"),
            "move",
            style="line+markers",
            caption=caption,
        )
    yield from common.learning_curve(book, "monthly", "network", "Log loss")


SECTION = Section(
    "Monthly models",
    (MONTHLY_LOADINGS, MONTHLY_LASSO_PATH),
    _blocks,
    terms=(("Lasso", "A penalty that sets a model's weakest coefficients to exactly zero."),),
)
