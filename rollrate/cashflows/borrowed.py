"""What a projection owes to the reference: the weight on its levels, and the loss that its responses add."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from rollrate.cashflows.plan import Plan
from rollrate.cashflows.reruns import Rerun, weighted_sample
from rollrate.macro.scenario_tables import SCENARIO
from rollrate.panel.panel import Panel
from rollrate.panel.states import LIVE
from rollrate.panel.tables import PRODUCT
from rollrate.parts import gathered
from rollrate.tables import Column, Frames, Shards, Table

c = pl.col
_LOANS = 1_024

REFERENCE_WEIGHTS = Table(
    "reference_weights",
    "How far each product's levels rest on the book's own history. What book.toml assumes is left out.",
    (PRODUCT, Column("level", "text", "The moves from a state, or severity.", (*LIVE, "severity"))),
    (
        Column(
            "own",
            "number",
            "Moves or liquidations seen, with those that it takes from the book's other products.",
        ),
        Column("weight", "fraction", "Their weight. The reference has the rest."),
    ),
)
REFERENCE_EFFECTS = Table(
    "reference_effects",
    f"What the reference's response to the economy adds to lifetime loss. It is estimated on {_LOANS:,} loans of a "
    "product that has more.",
    (SCENARIO, PRODUCT),
    (
        Column("loss", "money", "The projected net loss, not discounted."),
        Column("held", "money", "The same if the reference's inputs stayed as they are at the cut-off."),
        Column("effect", "money", "The first less the second."),
    ),
)


def describe_borrowing(panel: Panel, plan: Plan, projected: Shards) -> Frames:
    """`projected` is the table `projection_loans`."""
    return {
        table.name: pl.DataFrame(list(rows), schema=table.schema, orient="row")
        for table, rows in (
            (REFERENCE_WEIGHTS, _weights(plan)),
            (REFERENCE_EFFECTS, _effects(panel, plan, projected)),
        )
    }


def _weights(plan: Plan) -> Iterator[tuple[Any, ...]]:
    for product, own in plan.products.items():
        if not plan.settings.assumptions.speeds:
            for state, seen, weight in zip(LIVE, own.levels.own.sum(axis=1), own.levels.weights, strict=True):
                yield product, state, seen, weight
        if own.severity.error:
            yield product, "severity", own.severity.liquidations, own.severity.weight


def _effects(panel: Panel, plan: Plan, projected: Shards) -> Iterator[tuple[Any, ...]]:
    parts, lost = panel.matched(projected), c("ecl_undiscounted")
    for product, own in plan.products.items():
        rows = [part.filter(product=product).select("scenario", "loan_id", lost) for part in parts]
        if (sizes := gathered(part.group_by("loan_id").agg(lost.max()) for part in rows)).is_empty():
            continue
        sample = weighted_sample(sizes, lost, _LOANS)
        totals = gathered(part.group_by("scenario").agg(lost.sum()) for part in rows)
        sampled = gathered(part.filter(c("loan_id").is_in(sample["loan_id"].implode())) for part in rows)
        rerun = Rerun(panel, plan, product, sample["loan_id"])
        for name in plan.scenarios:
            loss = float(totals.filter(scenario=name)["ecl_undiscounted"].sum())
            held = rerun.under(name, own.transitions, own.severity, responding=False).loans
            without, drawn = (
                float(each["ecl_undiscounted"].dot(sample["stands_for"]) or 0)
                for each in (held, sampled.filter(scenario=name).sort("loan_id"))
            )
            without *= loss / drawn if drawn else 1
            yield name, product, loss, without, loss - without
