"""Roll rates, their long-run outcomes and tests, and the modification study."""

import polars as pl

from rollrate.models.chains.absorption import ABSORPTION, N_STEP, build_absorption
from rollrate.models.chains.borrowing import TRANSITIONS_BY_PRODUCT, note_forbearance, transitions_by_product
from rollrate.models.chains.homogeneity import CHAIN_TESTS, HOMOGENEITY_TESTS, SIMULATIONS, build_tests
from rollrate.models.chains.modifications import (
    MODIFICATION_STUDY,
    MODIFICATIONS,
    REDEFAULT_CURVES,
    TRANSITIONS_BY_MODIFICATION,
    build_modification_study,
)
from rollrate.models.chains.transitions import (
    TRANSITIONS,
    TRANSITIONS_BY_PAST,
    TRANSITIONS_BY_YEAR,
    WHOLE_BOOK,
    build_transitions,
)
from rollrate.models.learning.tracking import Tracker
from rollrate.panel.panel import Facts, Panel
from rollrate.settings import Settings
from rollrate.steps.step import step
from rollrate.tables import Frames, Shards


@step(
    "transitions",
    "counting the roll rates",
    [TRANSITIONS, TRANSITIONS_BY_YEAR, TRANSITIONS_BY_PAST, TRANSITIONS_BY_PRODUCT],
    title="roll rates",
)
def transitions(panel: Panel, segments: Shards, track: Tracker) -> Frames:
    panel.facts.require("exits")
    with track("transitions") as log:
        frames = build_transitions(panel, segments)
        frames[TRANSITIONS_BY_PRODUCT.name] = transitions_by_product(panel, panel.facts.cut_off)
        note_forbearance(panel)
        seen = frames[TRANSITIONS.name].filter(segment=WHOLE_BOOK, basis="observed")
        log.params({"step_months": panel.facts.step})
        log.metrics(
            {"moves": int(seen["n"].sum())}
            | {f"{a} to {b}": p for a, b, p in seen.select("from_state", "to_state", "probability").rows()}
        )
        log.tables(frames)
    return frames


@step(
    "transitions", "following the roll rates to their ends", [ABSORPTION, N_STEP], title="long-run outcomes"
)
def absorption(transitions: pl.DataFrame, panel: Panel, settings: Settings, track: Tracker) -> Frames:
    panel.facts.require("balances", "exits")
    frames = build_absorption(transitions, panel, settings.chains.horizons)
    with track("absorption") as log:
        whole = frames[ABSORPTION.name].filter(segment=WHOLE_BOOK)
        log.metrics(_by_row(whole, "from_state", "p_liquidated", "mean_months"))
        log.tables(frames)
    return frames


@step(
    "transitions", "testing the roll rates", [HOMOGENEITY_TESTS, CHAIN_TESTS], title="tests of the roll rates"
)
def tests(
    transitions: pl.DataFrame,
    transitions_by_year: pl.DataFrame,
    transitions_by_past: pl.DataFrame,
    facts: Facts,
    track: Tracker,
) -> Frames:
    facts.require("exits")
    frames = build_tests(transitions, transitions_by_year, transitions_by_past, facts)
    with track("homogeneity_tests") as log:
        log.params({"simulations": SIMULATIONS})
        log.metrics(_by_row(frames[CHAIN_TESTS.name], "test", "statistic", "dof", "p_value"))
        log.tables(frames)
    return frames


@step(
    "transitions",
    "following the modified loans",
    [MODIFICATION_STUDY, TRANSITIONS_BY_MODIFICATION, MODIFICATIONS, REDEFAULT_CURVES],
    title="modification study",
)
def modification_study(
    panel: Panel, segments: Shards, transitions: pl.DataFrame, settings: Settings, track: Tracker
) -> Frames:
    panel.facts.require("balances", "exits")
    frames = build_modification_study(panel, segments, transitions, settings.chains.redefault_months)
    with track("modification_study") as log:
        whole = frames.get(MODIFICATION_STUDY.name, MODIFICATION_STUDY.empty()).filter(segment=WHOLE_BOOK)
        log.metrics(
            {"modifications": len(frames[MODIFICATIONS.name])}
            | _by_row(whole, "from_state", "worse_modified", "worse_unmodified", "p_holm")
        )
        log.tables({name: frame for name, frame in frames.items() if name != MODIFICATIONS.name})
    return frames


def _by_row(frame: pl.DataFrame, key: str, *columns: str) -> dict[str, float | None]:
    return {f"{row[key]} {column}": row[column] for row in frame.to_dicts() for column in columns}
