"""Which inputs the prepayment models keep, and how forecasts move with them."""

from collections.abc import Iterator

import polars as pl

from rollrate.features.build import INPUTS
from rollrate.features.pools import annual
from rollrate.models.prepayment import tables as t
from rollrate.report.blocks import Block, Text, grid
from rollrate.report.charts import Axis, plot
from rollrate.report.formats import Format
from rollrate.report.sections.models.common import spoken
from rollrate.storage.results import Results

c = pl.col
_NAMED_INPUTS = 6
_BY_UNIT: dict[str, Format] = {"fraction": "percent", "flag": "percent", "money": "money"}
_FORMATS = {column.name: _BY_UNIT.get(column.unit, "number") for column in INPUTS}
_NAMES = {
    "ltv": "LTV",
    "indexed_ltv": "indexed LTV",
    "dti": "debt to income",
    "sato": "spread at origination",
    "age": "age in months",
    "term": "term in months",
    "balance": "loan balance",
    "balance_std": "spread of balances",
    "original_balance_std": "spread of original balances",
    "state": "arrears",
}
_FACTORS = {"smm": "SMM", "any": "chance of any", "size": "size"}


def _name(field: str) -> str:
    return _NAMES.get(field, field.replace("_", " "))


def blocks(book: Results, champion: str) -> Iterator[Block]:
    yield from _selection(book)
    curves = book.read(t.POOL_DEPENDENCE)
    shown = champion if champion in curves["model"] else "two_factor"
    for field in curves.filter(model=shown)["field"].unique(maintain_order=True):
        yield _dependence(curves.filter(field=field), field, shown)
    if len(trials := book.read(t.POOL_GRID_SEARCH)):
        yield grid(
            "Grid search",
            trials.with_columns(spoken("model"), c("factor").replace(_FACTORS)),
            {
                "model": ("Model", "text"),
                "factor": ("Factor", "text"),
                "layers": ("Hidden layers", "text"),
                "learning_rate": ("Learning rate", "number"),
                "loss": ("Held-out loss", "number"),
                "chosen": ("Chosen", "text"),
            },
            "Cross-validated over whole training pools.",
        )


def _selection(book: Results) -> Iterator[Block]:
    path, norms = book.read(t.POOL_LASSO_PATH), book.read(t.POOL_INPUT_NORMS)
    if len(path) < 2:
        return
    penalty = path.filter("chosen")["penalty"].item()
    kept = norms.filter(c("penalty") == penalty, c("norm") > 0).sort("norm", descending=True)["input"]
    yield Text(
        f"Group lasso keeps {len(kept)} of {path['inputs'][0]} inputs: {', '.join(map(_name, kept))}. An input "
        "that is dropped may still matter, if a kept one stands in for it or the book is too small to show it."
    )
    named = kept.head(_NAMED_INPUTS).to_list()
    lines = norms.filter(c("penalty") > 0).sort(c("input").is_in(named), maintain_order=True)
    yield plot(
        "Group lasso path",
        lines.with_columns(
            c("input").replace({name: _name(name) for name in named}),
            c("penalty").round_sig_figs(2).cast(pl.String),
        ),
        Axis("penalty", "Penalty", "text"),
        Axis("norm", "Size of the input's weights"),
        "input",
        faint=[name for name in norms["input"].unique() if name not in named],
        caption="Inputs fall to zero as the penalty rises. The models use "
        + (f"those left at {penalty:.2g}." if penalty else "them all."),
    )
    yield plot(
        "Validation error as inputs are dropped",
        path.drop_nulls("loss").with_columns(error=c("loss") / c("loss").min() - 1),
        Axis("inputs", "Inputs", "count"),
        Axis("error", "Squared error above the least", "percent"),
        style="line+markers",
        caption="The fewest inputs are kept whose error is within one standard error of the least.",
    )


def _dependence(curves: pl.DataFrame, field: str, shown: str) -> Block:
    single = curves.filter(c("model") == shown, c("curve") > 0).with_columns(
        line=pl.format("pool-month {}", "curve")
    )
    means = curves.filter(curve=0).with_columns(line=c("model").str.replace("_", "-"))
    name = _name(field)
    return plot(
        f"Forecast CPR by {name}",
        pl.concat([single, means]).with_columns(cpr=annual(c("smm"))),
        Axis("value", name[0].upper() + name[1:], _FORMATS.get(field, "money")),
        Axis("cpr", "CPR", "percent"),
        "line",
        faint=single["line"].unique().to_list(),
        dashed=["baseline"],
        caption="Other inputs are held. Coloured lines are means (PDP); grey ones are single pool-months (ICE) "
        f"under the {shown.replace('_', '-')} model. The ends can show mixes of inputs that no pool had.",
    )
