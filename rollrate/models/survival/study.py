"""Fit the logits that a book can support, and set them against what its test loans did."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import polars as pl

from rollrate.errors import TooLittleData
from rollrate.lazy import ndtr
from rollrate.models.survival import tables as t
from rollrate.models.survival.incidence import observed_incidence
from rollrate.models.survival.logits import (
    IntervalLogit,
    choose_inputs,
    column_of,
    cumulative,
    equality_test,
)
from rollrate.models.survival.spells import (
    EVENTS,
    INTERVALS,
    PRICE,
    SIX_YEARS,
    Interval,
    at_risk,
    price_column,
)
from rollrate.notes import note
from rollrate.settings.models import ModelSettings
from rollrate.tables import Frames, Table

c = pl.col
FALLEN = 0.7
"""The house price ratio after the fall."""
ALL_INPUTS = "all inputs"
_NOTABLY_BLANK = 0.02
_BLANK_WARNING = 0.1

Logits = dict[tuple[str, Interval], IntervalLogit]
Rows = Iterator[tuple[Any, ...]]


def build_intervals(spells: pl.DataFrame, step: int, settings: ModelSettings) -> Frames:
    """The interval logits' tables, from the `loan_spells` of a book that is reported every `step` months."""
    logits, fits = fit_logits(spells, settings)
    incidence = observed_incidence(spells, SIX_YEARS.end)
    if not logits:
        reason = f"no interval can be fitted (months {INTERVALS[0].name}: {fits['skipped'][0]})"
        if incidence.is_empty():
            raise TooLittleData(reason)
        note("skipped", f"The interval logits were skipped: {reason}.")
    elif len(skipped := fits.drop_nulls("skipped")):
        reasons = (
            f"{e} in months {i} ({why})" for e, i, why in skipped["event", "interval", "skipped"].rows()
        )
        note("skipped", f"Some interval logits were skipped: {', '.join(reasons)}.")
    if step > 1:
        note(
            "info",
            f"The tape is reported every {step} months, so the interval logits date an event at the "
            "next report, and miss a default that cures between reports.",
        )
    return {
        t.INTERVAL_FITS.name: fits,
        t.CUMULATIVE_INCIDENCE.name: incidence,
        t.INTERVAL_LOGITS.name: _frame(t.INTERVAL_LOGITS, _coefficients(logits)),
        t.INTERVAL_TESTS.name: _frame(t.INTERVAL_TESTS, _tests(logits)),
        t.INTERVAL_BACKTEST.name: _frame(
            t.INTERVAL_BACKTEST, _backtest(logits, spells.filter(sample="test"))
        ),
        t.PRICE_TIMING.name: _frame(t.PRICE_TIMING, _timing(logits, spells.filter(c("sample") != "test"))),
    }


def fit_logits(spells: pl.DataFrame, settings: ModelSettings) -> tuple[Logits, pl.DataFrame]:
    """The logits that can be fitted, and `interval_fits`. Nothing is tuned, so validation loans join in."""
    logits = {}
    fits: list[tuple[Any, ...]] = []
    # By default this is ten events for each of the four standard inputs.
    least = settings.min_events * 4 // 5
    for interval in (*INTERVALS, SIX_YEARS):
        rows = at_risk(spells, interval)
        seen, test = rows.filter(c("sample") != "test"), rows.filter(sample="test")
        inputs = choose_inputs(seen, interval, settings.exclude)
        for event in EVENTS:
            counts = (event, interval.name, len(seen), seen[event].sum(), len(test), test[event].sum())
            try:
                logit = IntervalLogit.fitted(seen, interval, event, inputs, least)
            except TooLittleData as reason:
                fits.append((*counts, None, str(reason)))
                continue
            logits[event, interval] = logit
            fits.append((*counts, float(logit.predict(test).sum()), None))
            _note_inputs(logit, event, seen)
    return logits, _frame(t.INTERVAL_FITS, fits)


def _note_inputs(logit: IntervalLogit, event: str, rows: pl.DataFrame) -> None:
    months = f"months {logit.interval.name}"
    for reason in dict.fromkeys(logit.dropped.values()):
        names = ", ".join(name for name, why in logit.dropped.items() if why == reason)
        note("info", f"The {event} logit for {months} leaves out {names}: {reason}.")
    for name in logit.medians:
        if (share := rows[column_of(name, logit.interval)].null_count() / len(rows)) > _NOTABLY_BLANK:
            note(
                "warning" if share > _BLANK_WARNING else "info",
                f"The logits for {months} take the median {name} for the {share:.0%} of loans that have none.",
            )


def _frame(table: Table, rows: Iterable[tuple[Any, ...]]) -> pl.DataFrame:
    return pl.DataFrame(list(rows), schema=table.schema, orient="row")


def _coefficients(logits: Logits) -> Rows:
    for (event, interval), logit in logits.items():
        for term, value, error in zip(
            logit.terms, logit.fit.parameters, logit.fit.standard_errors, strict=True
        ):
            yield event, interval.name, term, value, error, 2 * ndtr(-abs(value) / error)


def _tests(logits: Logits) -> Rows:
    for event in EVENTS:
        fitted = [logits[event, interval] for interval in INTERVALS if (event, interval) in logits]
        if len(fitted) > 1:
            shared = [name for name in fitted[0].medians if all(name in other.medians for other in fitted)]
            yield from ((event, name, *equality_test(fitted, [name])) for name in shared)
            if shared:
                yield event, ALL_INPUTS, *equality_test(fitted, shared)


def _joined(logits: Logits) -> list[Interval]:
    """The intervals from origination on that have both logits."""
    complete = [all((event, interval) in logits for event in EVENTS) for interval in INTERVALS]
    return list(INTERVALS[: [*complete, False].index(False)])


def _cumulative(logits: Logits, intervals: list[Interval], loans: pl.DataFrame) -> dict[str, np.ndarray]:
    chances = ([logits[event, interval].predict(loans) for interval in intervals] for event in EVENTS)
    return dict(zip(EVENTS, cumulative(*chances), strict=True))


def _backtest(logits: Logits, test: pl.DataFrame) -> Rows:
    """Both sides use the same loans, so that a change in the mix of vintages cannot pass for an error."""
    joined = _joined(logits)
    for count, (_, age) in enumerate(INTERVALS, 1):
        loans = test.filter(c("reach") >= age, c("entry") < age)
        models = {"intervals": _cumulative(logits, joined[:count], loans)} if count <= len(joined) else {}
        if age == SIX_YEARS.end:
            models["six_years"] = {
                e: logit.predict(loans) for (e, i), logit in logits.items() if i == SIX_YEARS
            }
        observed = observed_incidence(loans, age).filter(age=age)
        for event, *seen in observed.select("event", "observed", "low", "high").rows():
            for model, chances in models.items():
                if event in chances:
                    yield model, event, age, len(loans), float(chances[event].mean()), *seen


def _timing(logits: Logits, spells: pl.DataFrame) -> Rows:
    joined = _joined(logits)
    if len(joined) < 2:
        return
    defaults = [logits["default", interval] for interval in joined]
    field = next((name for name in ("score", "cltv") if name in defaults[0].medians), None)
    if field is None or not all(PRICE in logit.medians for logit in defaults):
        if any(PRICE in logit.terms or PRICE in logit.dropped for logit in defaults):
            note(
                "skipped",
                "The house price timing chart was skipped: it needs a score or an LTV, and loans whose house "
                "prices fell in every interval.",
            )
        return
    seen = {i.name: at_risk(spells, i).select(pl.min(price_column(i.end))).item() for i in joined}
    if beyond := [f"{1 - ratio:.0%} by months {name}" for name, ratio in seen.items() if ratio > FALLEN]:
        note(
            "warning",
            f"The house price timing chart extrapolates to a fall of {1 - FALLEN:.0%}. The deepest that the "
            f"logits learnt from are {', '.join(beyond)}.",
        )
    low, high = np.quantile(spells[field].drop_nulls(), [0.02, 0.98])
    values = np.unique(np.linspace(low, high, 25))
    typical = spells.select(pl.col(pl.Float64).median()).drop(field)
    loans = pl.DataFrame({field: values}).join(typical, how="cross")

    def falling(start: float) -> pl.DataFrame:
        return loans.with_columns(
            pl.lit(FALLEN if end > start else 1.0).alias(price_column(end)) for _, end in INTERVALS
        )

    falls = {interval.name: float(interval.start) for interval in joined} | {"none": np.inf}
    curves = {
        ("intervals", name): _cumulative(logits, joined, falling(start))["default"]
        for name, start in falls.items()
    }
    single = logits.get(("default", SIX_YEARS))
    if single and PRICE in single.medians and len(joined) == len(INTERVALS):
        curves["six_years", SIX_YEARS.name] = single.predict(falling(0))
    for key, chances in curves.items():
        yield from ((*key, x, field, joined[-1].end, y) for x, y in zip(values, chances, strict=True))
