"""From the projection to the allowance: weigh the scenarios, stage the loans, and apply methods and judgements."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import polars as pl

from rollrate.allowance import ecl
from rollrate.allowance.judgements import (
    ALLOWANCE_ADJUSTMENTS,
    assessed,
    check_names,
    list_adjustments,
    with_assessments,
)
from rollrate.allowance.methods import ALLOWANCE_METHODS, PLAIN_METHODS, Experience
from rollrate.allowance.staging import with_stage
from rollrate.allowance.summary import ALLOWANCE_SUMMARY, summarise
from rollrate.allowance.wording import named
from rollrate.errors import TooLittleData
from rollrate.lazy import brentq
from rollrate.macro.scenario_tables import DEFAULT_WEIGHTS
from rollrate.models.chains.borrowing import product_counts
from rollrate.notes import note
from rollrate.panel.panel import Panel
from rollrate.settings import Settings
from rollrate.settings.allowance import EclSettings
from rollrate.tables import Frames

c = pl.col
_LOAN_FIELDS = (
    *("loan_id", "product", "revolving", "state", "origination_month", "first_month", "exit_month"),
    *("original_balance", "exit_balance", "net_loss"),
)


class Projected(NamedTuple):
    """The tables `projection_loans`, `projection_by_product`, `commitments` and `scenarios`."""

    loans: pl.DataFrame
    flows: pl.DataFrame
    commitments: pl.DataFrame
    scenarios: pl.DataFrame


class History(NamedTuple):
    """The panel, and the tables `charge_offs`, `product_months`, `transitions_by_product` and `severity_by_product`."""

    panel: Panel
    charge_offs: pl.DataFrame
    months: pl.DataFrame
    moves: pl.DataFrame
    severities: pl.DataFrame


def build_allowance(
    projected: Projected, history: History, conduct: pl.DataFrame, settings: Settings
) -> Frames:
    if projected.loans.is_empty():
        raise TooLittleData("there is no projection to take losses from")
    own, month = settings.ecl, history.panel.facts.cut_off
    loans = ecl.weighted(projected.loans, projected.scenarios)
    check_names(history.panel, loans["loan_id"], settings)
    alone = assessed(own, month)
    loans = with_stage(
        loans.join(conduct, on="loan_id", how="left", maintain_order="left"), own
    ).with_columns(
        method=pl.when(c("loan_id").is_in([each.loan_id for each in alone]))
        .then(pl.lit(ecl.INDIVIDUAL))
        .otherwise(c("product").replace_strict(own.methods, default="model", return_dtype=pl.String))
    )
    rows = list(_methods(loans, projected.flows, history, own))
    methods = pl.DataFrame(rows, schema=ALLOWANCE_METHODS.schema, orient="row")
    loans = _remarked(with_assessments(ecl.with_allowances(loans, own, scales_of(methods)), alone), own)
    adjustments = list_adjustments(loans, own, month)
    by_scenario = projected.loans.join(loans.select("loan_id", "stage"), on="loan_id", maintain_order="left")
    return {
        ecl.ALLOWANCE.name: loans,
        ecl.ECL.name: ecl.with_allowances(by_scenario, own, {}),
        ALLOWANCE_SUMMARY.name: summarise(
            loans, adjustments, projected.commitments, projected.scenarios, own
        ),
        ALLOWANCE_METHODS.name: methods,
        ALLOWANCE_ADJUSTMENTS.name: adjustments,
    }


def scales_of(methods: pl.DataFrame) -> dict[str, float]:
    """From `allowance_methods`, the scale of each product that follows a plain method."""
    return dict(methods.drop_nulls("scale").select("product", "scale").rows())


def _remarked(loans: pl.DataFrame, settings: EclSettings) -> pl.DataFrame:
    if len(overdue := loans.filter(c("state") == "dpd90", c("reported_state").ne_missing("dpd90"))):
        note(
            "warning",
            "Loans that are 3 months or more past their maturity are in default, although the tape does not say so: "
            f"{named(overdue)}. If they were extended, give their new maturity_month.",
            float(overdue["balance"].sum()),
        )
    if len(gains := loans.filter(c("allowance") < 0)):
        note(
            "warning",
            f"{len(gains):,} loans have a negative allowance, because their severity is below 0.",
            float(gains["balance"].sum()),
        )
    if settings.weights is not None:
        return loans
    shares = " and ".join(f"{name} {weight:.0%}" for name, weight in DEFAULT_WEIGHTS.items())
    said = f"The scenario weights are assumed: {shares}"
    note("assumed", f"{said}; set ecl.weights in book.toml to change them.", plain=f"{said}.")
    return loans.with_columns(pl.concat_str("assumed", pl.lit("weights"), separator=", ", ignore_nulls=True))


def _methods(
    loans: pl.DataFrame, flows: pl.DataFrame, history: History, settings: EclSettings
) -> Iterator[tuple[Any, ...]]:
    """The rows of `allowance_methods`."""
    every = history.panel.loans.select(_LOAN_FIELDS).collect()
    every = every.join(
        loans.select("loan_id", owed="balance"), on="loan_id", how="left", maintain_order="left"
    )
    pools = loans.filter(c("method") != ecl.INDIVIDUAL).partition_by("product", as_dict=True)
    for (product,), pool in sorted(pools.items()):
        own = every.filter(product=product).with_columns(
            c("owed").fill_null(0), c("revolving").fill_null(False)
        )
        experience, chosen = _experience(product, pool, own, flows, history), pool["method"][0]
        total = pool.select(ecl.modelled(settings)["cecl"].sum()).item()
        how = f"weighted over scenarios, and {'' if settings.discounted else 'not '}discounted"
        yield "model", product, total, experience.balance, chosen == "model", None, how
        for name, method in PLAIN_METHODS.items():
            try:
                amount, source = method(experience, settings)
            except TooLittleData as reason:
                if name == chosen:
                    raise TooLittleData(f"ecl.methods chooses {name} for {product}, but {reason}") from None
                yield name, product, None, experience.balance, False, None, f"withheld: {reason}"
                continue
            scale = _scale(pool, amount, f"{name} for {product}") if name == chosen else None
            yield name, product, amount, experience.balance, name == chosen, scale, source


def _experience(
    product: str, pool: pl.DataFrame, loans: pl.DataFrame, flows: pl.DataFrame, history: History
) -> Experience:
    severity = history.severities.filter(product=product)["severity"].item()
    known = history.charge_offs.join(loans, on="loan_id", how="semi", maintain_order="left")
    losses = known.select("loan_id", "month", loss=c("charged_off") - c("recovered"))
    if len(losses):
        # A liquidation whose loss is not known yet would otherwise count as none.
        unknown = loans.filter(c("state") == "liquidated", c("net_loss").is_null())
        unknown = unknown.join(known, on="loan_id", how="anti", maintain_order="left")
        guessed = unknown.select(
            "loan_id", month="exit_month", loss=severity * c("exit_balance").fill_null(0)
        )
        losses = pl.concat([losses, guessed])
    ahead = flows.filter(scenario="baseline", product=product).sort("month")["begin_balance"].to_numpy()
    return Experience(
        cut_off=history.panel.facts.cut_off,
        step=history.panel.facts.step,
        pool=pool.join(loans.select("loan_id", "revolving"), on="loan_id", maintain_order="left"),
        loans=loans,
        losses=losses,
        balances=history.months.filter(product=product).select("month", "balance"),
        run_off=ahead / ahead[:1],
        counts=product_counts(history.moves, product),
        severity=severity,
    )


def _scale(pool: pl.DataFrame, total: float, what: str) -> float:
    """The scale at which the loans' parts add up to a plain method's figure."""
    if not 0 <= total < pool["balance"].sum():
        raise TooLittleData(
            f"ecl.methods chooses {what}, but its {total:,.0f} is not between 0 and the balance"
        )
    return float(
        brentq(
            lambda scale: pool.select(ecl.scaled(scale).sum()).item() - total, 0, 2e9, xtol=1e-14, maxiter=500
        )
    )
