"""What a reader must be told of a projection: what was assumed, and where it may mislead."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import polars as pl

from rollrate.basis import Basis
from rollrate.cashflows.engine import WATCHED_MONTHS, Projection
from rollrate.cashflows.plan import BALLOONS, CONVERSION, PAYMENT_RATE, Plan
from rollrate.cashflows.resets import assumed_resets
from rollrate.features.catalogue import moved_by
from rollrate.macro.scenario import MEASURE_NAMES
from rollrate.notes import note
from rollrate.panel.schedule import credit_limit

c = pl.col
_MOST_OUTSIDE = 0.1
_MOST_IN_LUMP_SUMS = 0.1
_BORROWED = (
    "The response to the economy is borrowed from published models, "
    "unless the book's own history shows otherwise."
)
_ASSUMED = {
    "speeds": "Prepayments and defaults are",
    "rolls": "Roll rates are largely",
    "liquidations": "Liquidations are largely",
    PAYMENT_RATE: "The lines' payment rate is",
    CONVERSION: "The share of undrawn limits that is drawn before default is",
    BALLOONS: "The chance that a balloon cannot be refinanced is",
}


def tally(loans: pl.DataFrame) -> pl.DataFrame:
    """A row of the totals that notes are made of, for loans from `with_contract`. Such rows add up."""
    late = c("state").is_in(["dpd30", "dpd60"])
    repaid_in = c("repaid_in").filter(~c("revolving") & c("maturity_month").is_null())
    return loans.select(
        c("balance", "lump_sum", "margin_assumed", "reset_assumed").sum(),
        undated=repaid_in.null_count(),
        until_repaid=repaid_in.count(),
        no_rate=c("rate").null_count(),
        ageless=c("age").null_count(),
        late=late.sum(),
        late_balance=c("balance").filter(late).sum(),
        unlimited=(c("revolving") & credit_limit().is_null()).sum(),
    )


def product_bases(plan: Plan, product: str, totals: Mapping[str, Any]) -> dict[str, Basis]:
    """Where a product's parameters came from, given its `tally`. It notes those that are assumed."""
    own, about = plan.products[product], f" ({product})" if len(plan.products) > 1 else ""
    bases = own.transitions.bases | {"severity": own.severity.basis}
    bases |= {name: parameter.basis for name, parameter in own.habits.items()}
    for name, basis in bases.items():
        if basis.kind == "assumed" and name in _ASSUMED:
            note("assumed", f"{_ASSUMED[name]} assumed{about}: {basis.source}.", (product,))
    if "responses" in bases:
        advice = "reference_effects has what it adds; set reference.slopes in book.toml to turn it off."
        note("assumed", f"{_BORROWED} {advice}", plain=_BORROWED)
    terms = own.usual.assumed(totals["undated"], totals["no_rate"]) + assumed_resets(totals)
    if repaid := totals["until_repaid"]:
        terms.append(f"{repaid:,} loans have no maturity date, and run until their instalments repay them")
    given = plan.settings.assumptions
    if (given.psa or given.sda) and (ageless := totals["ageless"]):
        terms.append(f"{ageless:,} loans have no origination date, and start the PSA and SDA curves as new")
    for text in terms:
        note("assumed", f"{text}{about}.", (product,))
    if given.speeds and (late := totals["late"]):
        note(
            "warning",
            f"{late:,} loans are late{about}, but default no faster than the rest at the assumed speeds.",
            totals["late_balance"],
        )
    share = totals["lump_sum"] / max(totals["balance"], 0.01)
    if share > _MOST_IN_LUMP_SUMS and BALLOONS not in own.habits:
        note(
            "warning",
            f"{share:.0%} of the balance falls due in lump sums at maturity{about}. A loan that is current then is "
            "taken to pay, so losses leave out the risk that it cannot refinance.",
            totals["lump_sum"],
        )
    if unlimited := totals["unlimited"]:
        said = (
            f"{unlimited:,} lines{about} have no limit on the tape, so nothing is reserved for new drawings."
        )
        advice = "In book.toml, map max_balance, or set revolving = false for a product that is lent for a fixed term."
        note("warning", f"{said} {advice}", (product,), said)
    return bases | ({"terms": Basis("assumed", "; ".join(terms))} if terms else {})


def measures_behind(measures: list[str], inputs: Collection[str]) -> list[str]:
    """The measures that move any of these inputs."""
    return [measure for measure in measures if set(moved_by(measure)) & set(inputs)]


def check_effect(name: str, plan: Plan, result: Projection, baseline: Projection) -> None:
    """Warn of a scenario that the transition model does not respond to, or responds to the wrong way."""
    scenario, usual = plan.scenarios[name], plan.scenarios["baseline"]
    measures, inputs = (
        scenario.differs_in(usual),
        {n for own in plan.products.values() for n in own.transitions.design.inputs},
    )
    # House prices and the mortgage rate need not bear on loans that no home secures.
    homes = any(own.secured_on_home for own in plan.products.values())
    unread = [
        m for m in measures if m not in measures_behind(measures, inputs) and (homes or m == "unemployment")
    ]
    same = np.allclose(result.expected, baseline.expected, rtol=1e-6)
    if names := " or ".join(MEASURE_NAMES[measure] for measure in (measures if same else unread)):
        outcome = "it equals the baseline" if same else "only part of its effect shows"
        note(
            "warning",
            f"Defaults and prepayments do not respond to {names}, which {name} moves, so {outcome}.",
        )
    if (
        scenario.is_worse_than(usual)
        and not same
        and result.flows["loss"].sum() < baseline.flows["loss"].sum()
    ):
        note(
            "warning",
            f"The {name} scenario loses less than the baseline, so it is no stress test of this book.",
        )


def check_ranges(results: dict[str, Projection]) -> None:
    shares: dict[str, list[str]] = {}
    for name, result in results.items():
        for (model, field), amount in result.outside.items():
            if amount > _MOST_OUTSIDE * result.watched:
                what = f"{field.replace('_', ' ').replace('ltv', 'LTV')} in the {model} model"
                shares.setdefault(what, []).append(f"{name} {amount / result.watched:.0%}")
    if shares:
        listed = "; ".join(f"{what} ({', '.join(each)})" for what, each in shares.items())
        note(
            "warning",
            "The projection leaves the range that the models were fitted on, where only the reference responds. "
            f"Shares of the balance outside it over {WATCHED_MONTHS} months: {listed}.",
        )
