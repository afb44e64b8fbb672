"""The provision by cause. The loans are valued again for each cause in turn, from the last close to today."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import polars as pl

from rollrate.allowance.build import scales_of
from rollrate.allowance.closes import Close, Closes
from rollrate.allowance.ecl import ALLOWANCE, STANDARD, by_standard, with_allowances
from rollrate.allowance.judgements import assessed, with_assessments
from rollrate.allowance.methods import ALLOWANCE_METHODS
from rollrate.allowance.premises import Premises, Valuer, premises_at
from rollrate.allowance.restatements import TERMS, positions
from rollrate.allowance.roll_forward import SINCE
from rollrate.allowance.staging import conduct, with_stage
from rollrate.basis import ASSUMED
from rollrate.cashflows.tables import PROJECTION_LOANS
from rollrate.panel.panel import Panel
from rollrate.panel.tables import PRODUCT
from rollrate.settings import Settings
from rollrate.settings.allowance import EclSettings
from rollrate.spread import Spread
from rollrate.tables import Column, Frames, Shards, Table

c = pl.col
CAUSES = (
    *("exits_and_payments", "new_loans", "state_and_stage", "economy", "model"),
    *("settings_and_adjustments", "restated_data"),
)
EXITS, NEW, STATE, ECONOMY, MODEL, SETTINGS, RESTATED = CAUSES
_NOISE = 1e-6
_KEY = ("standard", "product")
_RISKS = [name for name in PROJECTION_LOANS.schema if name not in ("scenario", "assumed")]

PROVISION = Table(
    "provision",
    "The provision since the last close, by cause. The causes add up to the `provision` line of `roll_forward`.",
    (
        STANDARD,
        PRODUCT,
        Column("cause", "text", "The cause. Net charge-offs count with their loans.", CAUSES),
    ),
    (Column("amount", "money", "What it adds."), SINCE, ASSUMED),
)


@dataclass(frozen=True)
class Period:
    """A close, and how the book stands now. The frames are the tables of their names."""

    close: Close
    panel: Panel
    premises: Premises
    allowance: Shards
    methods: pl.DataFrame
    restatements: pl.DataFrame
    ledger: pl.DataFrame
    closes: Closes

    @cached_property
    def then(self) -> Premises:
        return premises_at(self.close, self.panel, self.premises)

    @cached_property
    def restated(self) -> pl.Series:
        """The loans that stood differently at the close than was thought."""
        return self.restatements.filter(c("field").is_in(TERMS), period=self.close.period)["loan_id"].unique()


def build_provision(
    period: Period, entries: pl.DataFrame, roll_forward: pl.DataFrame, spread: Spread
) -> pl.DataFrame:
    """`entries` are the period's charge-offs and recoveries."""
    parts = list(spread(_calls(period)))
    firsts = period.panel.of_loans(entries["loan_id"], "first_month")
    made_since = firsts.filter(c("first_month") > period.close.period).select("loan_id")
    is_new = c("loan_id").is_in(made_since.to_series().implode())
    cause_of_entry = (
        pl.when("late").then(pl.lit(RESTATED)).when(is_new).then(pl.lit(NEW)).otherwise(pl.lit(EXITS))
    )
    lost = entries.select("product", cause=cause_of_entry, amount=c("charged_off") - c("recovered"))
    provided = roll_forward.filter(line="provision")
    parts.append(provided.select(_KEY).join(lost, on="product", maintain_order="left_right"))
    found = pl.concat(parts).group_by(*_KEY, "cause").agg(c("amount").sum())
    # The last revaluation is today's own, with today's settings and adjustments.
    rows = provided.rename({"amount": "whole"}).join(
        pl.DataFrame({"cause": CAUSES}), how="cross", maintain_order="left_right"
    )
    rows = rows.join(found, on=[*_KEY, "cause"], how="left", maintain_order="left")
    amount = pl.when(cause=SETTINGS).then(c("whole") - c("amount").sum().over(_KEY)).otherwise("amount")
    return rows.with_columns(amount=pl.when(amount.abs() > _NOISE).then(amount).otherwise(0.0))


def _calls(period: Period) -> Iterator[Callable[[], pl.DataFrame]]:
    """One for each shard, which is given the period as if it were the whole book."""
    panel, valuers = period.panel, _valuers(period)
    reported, parts = panel.dealt(period.close.scan(ALLOWANCE)), panel.matched(period.allowance)
    for shard, then, now in zip(panel.each_shard(), reported, parts, strict=True):
        own = replace(period, panel=shard, allowance=[now])
        yield partial(_changes, own, period.then.settings.ecl, then.collect(), valuers)


def _changes(
    period: Period, settings: EclSettings, reported: pl.DataFrame, valuers: dict[str, Valuer]
) -> pl.DataFrame:
    """What each cause but the last adds to the allowances of one shard's loans."""
    steps = _valuations(period, settings, reported, _revalued(period, reported, valuers))
    parts = (
        by_standard(loans, "product").select(*_KEY, cause=pl.lit(cause), amount=sign * c("allowance"))
        for (_, before), (cause, after) in pairwise(steps)
        for loans, sign in ((after, 1), (before, -1))
    )
    return pl.concat(part.group_by(*_KEY, "cause", maintain_order=True).sum() for part in parts)


def _valuations(
    period: Period, settings: EclSettings, reported: pl.DataFrame, raw: Frames
) -> list[tuple[str, pl.DataFrame]]:
    """The loans' allowances at the close, and after each cause but the last."""
    panel, month = period.panel, period.close.period
    methods = period.close.read(ALLOWANCE_METHODS)
    scales, alone = scales_of(methods), assessed(settings, month)
    behaviour = {when: conduct(panel, when, settings, period.closes) for when in (month, panel.facts.cut_off)}

    def stage(loans: pl.DataFrame, when: date = panel.facts.cut_off) -> pl.DataFrame:
        return with_stage(loans.join(behaviour[when], on="loan_id", how="left"), settings).select(
            *_RISKS, "stage"
        )

    def held_in(loans: pl.DataFrame, stages: pl.DataFrame) -> pl.DataFrame:
        return loans.select(_RISKS).join(stages.select("loan_id", "stage"), on="loan_id")

    def priced(loans: pl.DataFrame, scales: dict[str, float] = scales) -> pl.DataFrame:
        return with_assessments(with_allowances(loans, settings, scales), alone)

    def overlaid(top: pl.DataFrame, rest: pl.DataFrame) -> pl.DataFrame:
        return pl.concat([top, rest.join(top, on="loan_id", how="anti").select(top.columns)]).sort("loan_id")

    is_restated = c("loan_id").is_in(period.restated.implode())
    unchanged = reported.filter(~is_restated)
    restated = overlaid(priced(stage(raw["opening"].filter(is_restated), month)), unchanged)
    # Today's code gives the close's figures again, unless the release or the champion's inputs have changed.
    opening = overlaid(priced(held_in(raw["opening"], restated)), restated)
    states = priced(stage(raw["states"]))
    paid = overlaid(priced(held_in(raw["payments"], opening)), priced(held_in(raw["states"], opening)))
    # A plain method takes no account of the economy, and its own new rate is its change of model.
    economy = overlaid(states.filter(c("product").is_in(list(scales))), priced(stage(raw["economy"])))
    kept = period.methods.join(methods.filter("chosen"), on=["method", "product"], how="semi")
    return [
        ("", reported),
        (RESTATED, restated),
        (MODEL, opening),
        (EXITS, paid),
        (NEW, overlaid(paid, states)),
        (STATE, states),
        (ECONOMY, economy),
        (MODEL, priced(stage(raw["model"].select(_RISKS)), scales | scales_of(kept))),
    ]


def _valuers(period: Period) -> dict[str, Valuer]:
    """One for each set of premises."""
    panel, then, now = period.panel, period.then, period.premises
    valuers = {"states": then.valuer(panel), "economy": replace(then, economy=now.economy).valuer(panel)}
    valuers["opening"] = valuers["states"].at(period.close.period)
    if _projecting(then.settings) != _projecting(now.settings):
        # A severity that settings give is a setting.
        severity = now.severity if _severities(then.settings) == _severities(now.settings) else then.severity
        valuers["model"] = replace(now, severity=severity, settings=then.settings).valuer(panel)
    return valuers


def _revalued(period: Period, reported: pl.DataFrame, valuers: dict[str, Valuer]) -> Frames:
    """One shard's PDs and ECLs on each set of premises."""
    [shard], [allowance] = period.panel.shards, period.allowance
    is_restated = c("loan_id").is_in(period.restated.implode())
    fields = ("loan_id", "product", "state", "balance")
    now_known = positions(period.panel, period.ledger, period.close.period)
    as_restated = now_known.filter(is_restated, c("balance") > 0)
    opening = pl.concat([reported.filter(~is_restated).select(fields), as_restated.select(fields)])
    opening = opening.with_columns(c("state").fill_null("current"))
    lines = shard.loans.select("loan_id", "revolving").collect()
    found = {"model": allowance.collect()}
    for name, valuer in valuers.items():
        portfolio = valuer.plan.portfolio
        loans = (
            portfolio.describe(shard, opening.join(lines, on="loan_id"))
            if name == "opening"
            else portfolio.described(shard)
        )
        found[name] = valuer.value(loans)
        if name == "states":
            moved = loans.join(opening.select("loan_id", was="state"), on="loan_id", maintain_order="left")
            unmoved = moved.filter(c("state") != c("was")).with_columns(state="was", months_late=None)
            found["payments"] = valuer.value(unmoved)
    return found


def _projecting(settings: Settings) -> tuple[Any, ...]:
    """The settings that may change a projection on given models."""
    others = settings.model_dump(exclude={"as_of", "ecl", "registry", "shocks"})
    return others, settings.ecl.loss_includes_interest


def _severities(settings: Settings) -> tuple[Any, ...]:
    given = {
        name: product.severity for name, product in settings.products.items() if product.severity is not None
    }
    return settings.assumptions.severity, settings.assumptions.recovery_lag, settings.loss.lgd, given
