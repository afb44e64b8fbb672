"""From the projection to the allowance: weigh the scenarios, stage the loans, and apply methods and judgements."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import polars as pl

from rollrate.allowance import ecl
from rollrate.allowance.closes import Closes
from rollrate.allowance.disclosures import build_disclosures, subtotals
from rollrate.allowance.judgements import (
    ALLOWANCE_ADJUSTMENTS,
    assessed,
    check_names,
    list_adjustments,
    with_assessments,
)
from rollrate.allowance.methods import ALLOWANCE_METHODS, PLAIN_METHODS, Experience
from rollrate.allowance.staging import conduct, with_stage
from rollrate.allowance.summary import ALLOWANCE_SUMMARY, summarise, undrawn_limits
from rollrate.allowance.wording import named
from rollrate.errors import TooLittleData
from rollrate.lazy import brentq
from rollrate.macro.scenario_tables import DEFAULT_WEIGHTS
from rollrate.models.chains.borrowing import product_counts
from rollrate.notes import note
from rollrate.panel.panel import Panel
from rollrate.parts import Aside, gathered
from rollrate.settings import Settings
from rollrate.settings.allowance import EclSettings
from rollrate.tables import Frames, Shards

c = pl.col
_MONTHS = ("origination_month", "first_month")


class Projected(NamedTuple):
    """The tables `projection_loans`, `projection_by_product`, `commitments` and `scenarios`."""

    loans: Shards
    flows: pl.DataFrame
    commitments: Shards
    scenarios: pl.DataFrame


class History(NamedTuple):
    """The panel, and the tables `charge_offs`, `product_months`, `transitions_by_product` and `severity_by_product`."""

    panel: Panel
    charge_offs: pl.DataFrame
    months: pl.DataFrame
    moves: pl.DataFrame
    severities: pl.DataFrame
    ledger: pl.DataFrame
    """From `whole_ledger`."""


def build_allowance(
    projected: Projected, history: History, closes: Closes, settings: Settings
) -> Iterator[Frames]:
    """Each shard's rows of `allowance` and `ecl`, and then the tables about the whole book."""
    if projected.flows.is_empty():
        raise TooLittleData("there is no projection to take losses from")
    own, panel, month = settings.ecl, history.panel, history.panel.facts.cut_off
    parts, alone = panel.matched(projected.loans), assessed(own, month)
    check_names(panel, pl.concat(parts), settings)
    method = (
        pl.when(c("loan_id").is_in([each.loan_id for each in alone]))
        .then(pl.lit(ecl.INDIVIDUAL))
        .otherwise(c("product").replace_strict(own.methods, default="model", return_dtype=pl.String))
    )

    def stage(shard: Panel, part: pl.LazyFrame) -> pl.DataFrame:
        loans, recent = ecl.weighted(part.collect(), projected.scenarios), conduct(shard, month, own, closes)
        loans = loans.join(recent, on="loan_id", how="left", maintain_order="left")
        return with_stage(loans, own).with_columns(method=method)

    staged = Aside(map(stage, panel.each_shard(), parts))
    rows = list(_methods(staged, projected.flows, history, own))
    methods = pl.DataFrame(rows, schema=ALLOWANCE_METHODS.schema, orient="row")
    sums, undrawn, overdue, gains = [], [], [], []
    for shard, held, part, lines in zip(
        panel.shards, staged, parts, panel.matched(projected.commitments), strict=True
    ):
        loans = with_assessments(ecl.with_allowances(held.collect(), own, scales_of(methods)), alone)
        if own.weights is None:
            loans = loans.with_columns(
                pl.concat_str("assumed", pl.lit("weights"), separator=", ", ignore_nulls=True)
            )
        stages = loans.select("loan_id", "stage")
        by_scenario = part.collect().join(stages, on="loan_id", maintain_order="left")
        yield {ecl.ALLOWANCE.name: loans, ecl.ECL.name: ecl.with_allowances(by_scenario, own, {})}
        sums.append(subtotals(shard, loans))
        undrawn.append(undrawn_limits(lines.collect(), stages, projected.scenarios, own))
        overdue.append(loans.filter(c("state") == "dpd90", c("reported_state").ne_missing("dpd90")))
        gains.append(loans.filter(c("allowance") < 0).select("balance"))
    _remark(pl.concat(overdue), pl.concat(gains), own)
    totals = pl.concat(sums)
    adjustments = list_adjustments(totals, own, month)
    yield {
        ALLOWANCE_SUMMARY.name: summarise(totals, adjustments, pl.concat(undrawn), own),
        ALLOWANCE_METHODS.name: methods,
        ALLOWANCE_ADJUSTMENTS.name: adjustments,
    } | build_disclosures(panel, totals, history.ledger)


def scales_of(methods: pl.DataFrame) -> dict[str, float]:
    """From `allowance_methods`, the scale of each product that follows a plain method."""
    return dict(methods.drop_nulls("scale").select("product", "scale").rows())


def _remark(overdue: pl.DataFrame, gains: pl.DataFrame, settings: EclSettings) -> None:
    if len(overdue):
        note(
            "warning",
            "Loans that are 3 months or more past their maturity are in default, although the tape does not say so: "
            f"{named(overdue)}. If they were extended, give their new maturity_month.",
            float(overdue["balance"].sum()),
        )
    if len(gains):
        note(
            "warning",
            f"{len(gains):,} loans have a negative allowance, because their severity is below 0.",
            float(gains["balance"].sum()),
        )
    if settings.weights is not None:
        return
    shares = " and ".join(f"{name} {weight:.0%}" for name, weight in DEFAULT_WEIGHTS.items())
    said = f"The scenario weights are assumed: {shares}"
    note("assumed", f"{said}; set ecl.weights in book.toml to change them.", plain=f"{said}.")


def _methods(
    staged: Aside, flows: pl.DataFrame, history: History, settings: EclSettings
) -> Iterator[tuple[Any, ...]]:
    """The rows of `allowance_methods`."""
    pooled = c("method") != ecl.INDIVIDUAL
    lent = pl.max_horizontal("original_balance", "exit_balance", "owed")
    pools, cohorts = [], []
    for shard, held in zip(history.panel.shards, staged, strict=True):
        lines = shard.loans.select("loan_id", "revolving")
        pools.append(
            held.filter(pooled)
            .join(lines, on="loan_id", maintain_order="left")
            .group_by("product", "state", "maturity_month", "revolving", maintain_order=True)
            .agg(c("balance").sum(), modelled=ecl.modelled(settings)["cecl"].sum())
            .collect(engine="in-memory")
        )
        owed = held.select("loan_id", owed="balance")
        cohorts.append(
            shard.loans.join(owed, on="loan_id", how="left", maintain_order="left")
            .with_columns(c("owed").fill_null(0))
            .group_by("product", *_MONTHS, maintain_order=True)
            .agg(c("owed").sum(), lent=lent.sum(), loans=pl.len())
            .collect(engine="in-memory")
        )
    every = pl.concat(cohorts)
    for (product,), pool in sorted(pl.concat(pools).partition_by("product", as_dict=True).items()):
        experience = _experience(product, pool, every.filter(product=product), flows, history)
        chosen, total = settings.methods.get(product, "model"), pool["modelled"].sum()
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
            loans = (
                held.filter(pooled, product=product).select("ecl_lifetime", "balance") for held in staged
            )
            scale = _scale(gathered(loans), amount, f"{name} for {product}") if name == chosen else None
            yield name, product, amount, experience.balance, name == chosen, scale, source


def _experience(
    product: str, pool: pl.DataFrame, cohorts: pl.DataFrame, flows: pl.DataFrame, history: History
) -> Experience:
    severity = history.severities.filter(product=product)["severity"].item()
    unpriced = (c("state") == "liquidated") & c("net_loss").is_null()
    loans = gathered(
        shard.loans.filter(c("loan_id").is_in(history.charge_offs["loan_id"].implode()) | unpriced)
        .filter(product=product)
        .select("loan_id", *_MONTHS, "exit_month", "exit_balance", unpriced=unpriced)
        for shard in history.panel.shards
    )
    known = history.charge_offs.join(loans, on="loan_id", how="semi", maintain_order="left")
    losses = known.select("loan_id", "month", loss=c("charged_off") - c("recovered"))
    if len(losses):
        # A liquidation whose loss is not known yet would otherwise count as none.
        unknown = loans.filter("unpriced").join(known, on="loan_id", how="anti", maintain_order="left")
        guessed = unknown.select(
            "loan_id", month="exit_month", loss=severity * c("exit_balance").fill_null(0)
        )
        losses = pl.concat([losses, guessed])
    ahead = flows.filter(scenario="baseline", product=product).sort("month")["begin_balance"].to_numpy()
    return Experience(
        cut_off=history.panel.facts.cut_off,
        step=history.panel.facts.step,
        pool=pool,
        cohorts=cohorts,
        losses=losses.join(loans, on="loan_id", maintain_order="left"),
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
