"""Which models the results rest on, and whether they still fit the book."""

from collections.abc import Iterator

import polars as pl

from rollrate.features.catalogue import ORIGINATION
from rollrate.models.learning.tables import CHAMPIONS, INPUT_DRIFT, MODEL_CHOICE
from rollrate.report.blocks import Block, Section, Text, grid
from rollrate.report.charts import Axis, plot
from rollrate.report.sections.models.common import spoken
from rollrate.storage.results import Results

c = pl.col
_TASKS = {"monthly": "Next month's state", "state": "State after 12 months", "prepayment": "Pool prepayment"}


def _blocks(book: Results) -> Iterator[Block]:
    champions = book.read(CHAMPIONS)
    if champions.is_empty():
        yield Text(
            "There are no fitted models, because the book has too little history. The sections below give the reasons."
        )
        return
    yield Text(
        "Loans are split by id: 65% train the models, 15% choose between them, and 20% are kept for testing. "
        "Out-of-time scores come from a second fit, which sees nothing after a cut month "
        "and is scored on the months after it, without the validation loans."
    )
    yield grid(
        "Champions",
        champions.with_columns(c("task").replace(_TASKS), spoken("model")),
        {
            "task": ("Forecast", "text"),
            "model": ("Model", "text"),
            "version": ("Version", "count"),
            "trained_to": ("Trained to", "text"),
            "out_of_time_cut": ("Out-of-time cut", "month"),
            "decision": ("Why", "text"),
            "calibrated": ("Calibrated", "text"),
            "calibration": ("Evidence", "text"),
        },
    )
    if len(choice := book.read(MODEL_CHOICE)):
        yield grid(
            "How each kind was chosen",
            choice.with_columns(c("task").replace(_TASKS), spoken("model"), spoken("rival")),
            {
                "task": ("Forecast", "text"),
                "model": ("Model", "text"),
                "rival": ("Against", "text"),
                "later": ("On later months", "text"),
                "gain": ("Fall in loss", "percent"),
                "standard_error": ("Standard error", "percent"),
                "taken": ("Taken", "text"),
            },
            "Each is fitted up to a past month and scored on validation loans after it. The simpler model stays "
            "unless the gain exceeds its standard error.",
        )
    drift = (
        book.read(INPUT_DRIFT)
        .filter((c("field").is_in(ORIGINATION) & (c("task") != "prepayment")) | c("drifted"))
        .group_by("field")
        .agg(c("psi").max())
    )
    if len(drift):
        yield plot(
            "Origination fields that have moved most",
            drift.sort("psi", "field", descending=True).head(8).with_columns(spoken("field")),
            Axis("psi", "Population stability index"),
            Axis("field", "Field", "text"),
            style="across",
            threshold=book.settings.registry.max_drift,
            caption=f"The latest month against the training rows. "
            f"Above the line at {book.settings.registry.max_drift:g} is a large shift.",
        )


SECTION = Section(
    "Models",
    (CHAMPIONS, INPUT_DRIFT, MODEL_CHOICE),
    _blocks,
    terms=(
        (
            "Champion",
            "The registered model that results rest on, until a challenger does better and passes calibration.",
        ),
        ("Log loss", "How surprised a model is by what happened. Lower is better."),
        ("Brier score", "The mean squared error of probabilities. Lower is better."),
        (
            "AUC",
            "The chance that a loan with the event was ranked above one without. 0.5 is a coin toss.",
        ),
        ("Actual over expected", "Events that happened, over those forecast. 1 is right on average."),
        ("Population stability index", "How far a field's distribution has moved. Under 0.1 is little."),
    ),
)
