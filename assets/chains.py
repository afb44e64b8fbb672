"""Segments, roll rates, their tests, and the modification study."""

from collections.abc import Iterator

import polars as pl

from assets.step import step
from resources.stored_book import StoredBook
from resources.tracking import TrackedRun
from rollrate.models.chains.absorption import ABSORPTION, N_STEP, build_absorption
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
from rollrate.models.segments.build import build_modification_maps, build_segments, in_shards
from rollrate.models.segments.clusters import Segmentation
from rollrate.models.segments.tables import BOOK_MAP, MODIFICATION_MAPS, SEGMENTS
from rollrate.panel.tables import LOANS, PANEL
from rollrate.tables import Frames


@step("chains", BOOK_MAP, needs=[LOANS, PANEL], title="segments")
def segments(book: StoredBook) -> Iterator[Frames]:
    with book.track("segments") as run:
        fitted, frames = build_segments(book)
        _log_map(run, "book", fitted)
        run.tables({table.name: frames[table.name] for table in (BOOK_MAP.summary, BOOK_MAP.profiles)})
    return in_shards(book, frames)


@step("chains", MODIFICATION_MAPS, needs=[LOANS, PANEL], title="maps of modified and unmodified loans")
def modification_segments(book: StoredBook) -> Frames:
    maps, frames = build_modification_maps(book)
    with book.track("modification_segments") as run:
        for population, fitted in maps.items():
            _log_map(run, population, fitted)
    return frames


@step(
    "chains",
    [TRANSITIONS, TRANSITIONS_BY_YEAR, TRANSITIONS_BY_PAST],
    needs=[PANEL, SEGMENTS],
    title="roll rates",
)
def transitions(book: StoredBook) -> Frames:
    with book.track("transitions") as run:
        frames = build_transitions(book)
        seen = frames[TRANSITIONS.name].filter(segment=WHOLE_BOOK, basis="observed")
        run.params({"step_months": book.facts.step})
        run.metrics(
            {"moves": int(seen["n"].sum())}
            | {f"{a} to {b}": p for a, b, p in seen.select("from_state", "to_state", "probability").rows()}
        )
        run.tables(frames)
    return frames


@step("chains", [ABSORPTION, N_STEP], needs=[LOANS, TRANSITIONS], title="long-run outcomes")
def absorption(book: StoredBook) -> Frames:
    frames = build_absorption(book)
    with book.track("absorption") as run:
        whole = frames[ABSORPTION.name].filter(segment=WHOLE_BOOK)
        run.metrics(_by_row(whole, "from_state", "p_liquidated", "mean_months"))
        run.tables(frames)
    return frames


@step(
    "chains",
    [HOMOGENEITY_TESTS, CHAIN_TESTS],
    needs=[TRANSITIONS, TRANSITIONS_BY_YEAR, TRANSITIONS_BY_PAST],
    title="tests of the roll rates",
)
def homogeneity_tests(book: StoredBook) -> Frames:
    frames = build_tests(book)
    with book.track("homogeneity_tests") as run:
        run.params({"simulations": SIMULATIONS})
        run.metrics(_by_row(frames[CHAIN_TESTS.name], "test", "statistic", "dof", "p_value"))
        run.tables(frames)
    return frames


@step(
    "chains",
    [MODIFICATION_STUDY, TRANSITIONS_BY_MODIFICATION, MODIFICATIONS, REDEFAULT_CURVES],
    needs=[PANEL, SEGMENTS, TRANSITIONS],
    title="modification study",
)
def modification_study(book: StoredBook) -> Frames:
    frames = build_modification_study(book)
    with book.track("modification_study") as run:
        whole = frames.get(MODIFICATION_STUDY.name, MODIFICATION_STUDY.empty()).filter(segment=WHOLE_BOOK)
        run.metrics(
            {"modifications": len(frames[MODIFICATIONS.name])}
            | _by_row(whole, "from_state", "worse_modified", "worse_unmodified", "p_holm")
        )
        run.tables({name: frame for name, frame in frames.items() if name != MODIFICATIONS.name})
    return frames


def _log_map(run: TrackedRun, name: str, fitted: Segmentation) -> None:
    fields = ", ".join(field.name for field in fitted.inputs.fields)
    run.params({f"{name} shape": fitted.shape, f"{name} fields": fields})
    run.metrics({f"{name} segments": len(fitted.names), f"{name} quantisation error": fitted.errors})
    run.text(f"{name}_map.json", fitted.to_json())


def _by_row(frame: pl.DataFrame, key: str, *columns: str) -> dict[str, float | None]:
    return {f"{row[key]} {column}": row[column] for row in frame.to_dicts() for column in columns}


STEPS = (segments, modification_segments, transitions, absorption, homogeneity_tests, modification_study)
