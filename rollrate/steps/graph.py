"""Every step, listed once, and what each reads, as its signature says."""

from collections.abc import Callable, Iterator
from dataclasses import fields
from functools import cache
from typing import Any, Literal, NamedTuple, get_type_hints

import polars as pl

from rollrate.errors import InputError
from rollrate.settings.base import suggest
from rollrate.steps import (
    allowance,
    cash_flows,
    doubt,
    economy,
    losses,
    models,
    panel,
    report,
    segments,
    tapes,
    transitions,
)
from rollrate.steps.step import Context, Step
from rollrate.steps.views import VIEWS
from rollrate.tables import Shards

STEPS: tuple[Step, ...] = (
    tapes.raw,
    *(panel.panel, panel.totals, panel.labels),
    *(economy.macro, economy.scenarios),
    *(panel.features, panel.pools),
    *(segments.segments, segments.modification_segments),
    *(transitions.transitions, transitions.absorption, transitions.tests, transitions.modification_study),
    *(
        models.intervals,
        models.monthly,
        models.twelve_month,
        models.state_forecasts,
        models.prepayment,
        models.pool_forecasts,
        models.validation,
    ),
    *(cash_flows.severity, cash_flows.projection, cash_flows.backtest),
    *(allowance.allowance, allowance.movement, allowance.provision, allowance.challenger),
    *(doubt.borrowing, doubt.ranges),
    *(losses.correlation, losses.losses),
    report.report,
)
"""Each comes after those that it needs."""

STEP_OF = {table.name: step for step in STEPS for table in step.tables}
ARTIFACTS = {artifact.name: (step, artifact) for step in STEPS for artifact in step.keeps}
LAST = "last_"

_TABLE_FORMS = (pl.DataFrame, pl.LazyFrame, Shards)
_CONTEXT = {field.name for field in fields(Context)}


class Parameter(NamedTuple):
    name: str
    kind: Literal["table", "artifact", "last", "view", "context", "results"]
    annotation: Any = None


@cache
def parameters(function: Callable[..., Any]) -> list[Parameter]:
    """What each parameter of a step or a view asks for."""
    found = []
    for name, annotation in get_type_hints(function).items():
        if name in STEP_OF and annotation in _TABLE_FORMS:
            found.append(Parameter(name, "table", annotation))
        elif name.removeprefix(LAST) in ARTIFACTS:
            found.append(Parameter(name, "artifact" if name in ARTIFACTS else "last"))
        elif name in VIEWS or name in _CONTEXT:
            found.append(Parameter(name, "view" if name in VIEWS else "context"))
        elif name == "results":
            found.append(Parameter(name, "results"))
        elif name != "return":
            raise TypeError(
                f"{function.__name__} takes {name}, which is no table, artifact, view or context."
            )
    return found


def given(function: Callable[..., Any]) -> Iterator[Parameter]:
    """Its parameters, with each view replaced by the view's own."""
    for each in parameters(function):
        yield from given(VIEWS[each.name]) if each.kind == "view" else [each]


def _sources(function: Callable[..., Any]) -> Iterator[Step]:
    for name, kind, _ in given(function):
        if kind in ("table", "artifact"):
            yield STEP_OF[name] if kind == "table" else ARTIFACTS[name][0]


def fans_out(step: Step) -> bool:
    """Whether workers can share its calls. Such a step is begun twice, so it must not be one that trains."""
    names = {each.name for each in given(step.build)}
    return "spread" in names and "registry" not in names


def needs(step: Step) -> list[Step]:
    """The steps whose results this one reads."""
    read = {*_sources(step.build), *(STEP_OF[table.name] for table in step.reads)}
    return [each for each in STEPS if each in read]


@cache
def upstream(step: Step) -> frozenset[Step]:
    """The steps that this one rests on, however indirectly."""
    return frozenset(each for need in needs(step) for each in (need, *upstream(need)))


def nearest(step: Step) -> list[Step]:
    """The steps that this one reads, less those that it also reaches through another. Graphs show only these."""
    read = needs(step)
    return [need for need in read if not any(need in upstream(other) for other in read)]


def steps_until(asset: str) -> list[Step]:
    """The step that builds an asset, and all that it rests on."""
    if asset not in STEP_OF:
        raise InputError(f"There is no asset {asset}. {suggest(asset, STEP_OF)}")
    return [step for step in STEPS if step is STEP_OF[asset] or step in upstream(STEP_OF[asset])]
