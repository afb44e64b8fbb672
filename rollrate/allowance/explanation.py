"""How one loan's allowance comes about: its history, its inputs, and its workings under each scenario."""

from dataclasses import dataclass
from datetime import date
from typing import Any

import polars as pl

from rollrate.allowance.build import scales_of
from rollrate.allowance.judgements import assessed
from rollrate.allowance.premises import Premises
from rollrate.allowance.worksheet import Worksheet
from rollrate.cashflows.build import project_loans
from rollrate.errors import InputError
from rollrate.notes import collect_notes
from rollrate.panel.panel import Panel, Shard
from rollrate.settings.allowance import EclSettings, Individual

c = pl.col
_HISTORY = ("month", "state", "balance", "scheduled_principal", "prepaid", "rate", "file", "line")
_TERMS = ("origination_month", "maturity_month", "repayment", "rate", "instalment")


@dataclass(frozen=True)
class Explanation:
    cut_off: date
    synthetic: bool
    loan: dict[str, Any]
    """Its row of `allowance`."""
    history: pl.DataFrame
    inputs: dict[str, Any]
    """Its terms, and what the models read of it at the cut-off."""
    sources: dict[str, str]
    """Where each parameter of its product came from."""
    weights: dict[str, float]
    sheets: dict[str, Worksheet]
    """For each scenario that has a weight."""
    settings: EclSettings
    scale: float | None
    """If its product follows a plain method."""
    assessment: Individual | None


def explain(
    loan_id: str,
    panel: Panel,
    premises: Premises,
    allowance: pl.DataFrame,
    methods: pl.DataFrame,
    assumptions: pl.DataFrame,
) -> Explanation:
    """The frames are the tables `allowance`, `allowance_methods` and `product_assumptions`."""
    shard, listed = _find(loan_id, panel)
    if (rows := allowance.filter(loan_id=loan_id)).is_empty():
        standing, state, month = listed["standing", "state", "last_month"].row(0)
        why = {
            "closed": f"it closed as {state} in {month:%Y-%m}",
            "censored": f"its reports stop in {month:%Y-%m}",
        }
        raise InputError(f"The loan {loan_id} has no allowance: {why.get(standing, 'it has no balance')}.")
    loan, plan = rows.row(0, named=True), premises.valuer(panel).plan
    product = loan["product"]
    described = plan.portfolio.describe(
        shard, rows.select("loan_id", "state", "balance", "product", revolving=bool(listed["revolving"][0]))
    )
    with collect_notes():
        results = project_loans(described, plan)[product].results
    weights = dict(premises.economy.weights.filter(c("weight") > 0).select("scenario", "weight").rows())
    sheets = {name: Worksheet(workings) for name in weights if (workings := results[name].workings)}
    for name in ("ecl_12m", "ecl_lifetime", "ecl_undiscounted"):
        found = sum(weight * sheets[scenario].results[name].value for scenario, weight in weights.items())
        # Models predict in single precision.
        if abs(found - loan[name]) > 0.005 + 1e-5 * abs(loan[name]):
            raise InputError(
                f"This release works out the loan's {name} as {found:,.2f}, but the book's last run stored "
                f"{loan[name]:,.2f}. Run the book again."
            )
    own, settings = plan.products[product], premises.settings.ecl
    read = dict.fromkeys((*_TERMS, *own.transitions.design.inputs, *own.severity.design.inputs))
    return Explanation(
        cut_off=panel.facts.cut_off,
        synthetic=panel.facts.synthetic,
        loan=loan,
        history=shard.rows.filter(loan_id=loan_id).select(_HISTORY).collect(),
        inputs={name: described[name][0] for name in read if name in described.columns and name != "state"},
        sources={
            name: f"{basis}: {source}"
            for name, basis, source in assumptions.filter(product=product)[
                "parameter", "basis", "source"
            ].rows()
        },
        weights=weights,
        sheets=sheets,
        settings=settings,
        scale=scales_of(methods).get(product),
        assessment=next(
            (each for each in assessed(settings, panel.facts.cut_off) if each.loan_id == loan_id), None
        ),
    )


def _find(loan_id: str, panel: Panel) -> tuple[Shard, pl.DataFrame]:
    for shard in panel.shards:
        if len(row := shard.loans.filter(loan_id=loan_id).collect()):
            return shard, row
    ids = panel.loans.select("loan_id")
    near = (
        ids.filter(c("loan_id").str.to_lowercase().str.contains(loan_id.lower(), literal=True))
        .head(3)
        .collect()
    )
    examples = (near if len(near) else ids.head(3).collect())["loan_id"]
    raise InputError(f"There is no loan {loan_id}. The book's ids are such as {', '.join(examples)}.")
