"""Fit a book's maps: choose the origination fields, place the loans, and describe the result."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from rollrate.errors import TooLittleData
from rollrate.models.segments.clusters import Segmentation, fit_segments, profiles
from rollrate.models.segments.tables import BOOK_MAP, MODIFICATION_MAPS, POPULATION, MapTables
from rollrate.notes import collect_notes, note
from rollrate.panel.panel import Panel
from rollrate.panel.states import DEFAULTED
from rollrate.parts import Aside, by_lot, gathered
from rollrate.settings import Settings
from rollrate.tables import EXTRA, Frames

c = pl.col

CREDIT_FIELDS = (
    *("score", "ltv", "dti", "original_balance", "original_rate", "term", "income"),
    *("revolving_utilisation", "grade", "purpose", "occupancy", "channel", "property_type"),
    *("repayment", "rate_type", "employment", "home_ownership"),
)
"""Vintage and region are not among them: a map that has those sorts loans by when and where they were made."""
_MOSTLY_VINTAGE = 0.5
# A larger book is sampled for the map and clusters, and then placed in full.
_TRAINING_LOANS = 200_000


class Mapped(NamedTuple):
    fitted: Segmentation
    frames: Frames
    """The tables that describe the map."""
    members: Aside
    """Each shard's loans, with their segments."""


def build_segments(panel: Panel, settings: Settings) -> Mapped:
    """The whole book's map."""
    loans, fields = _loans(panel, settings)
    return _map(loans, pl.lit(True), fields, BOOK_MAP, settings.seed, settings.segments.clusters)


def build_modification_maps(panel: Panel, settings: Settings) -> dict[str, Mapped]:
    """A map for loans modified by the cut-off, and one for the rest. They use hindsight, so only describe."""
    if not any(shard.rows.select(c("modified").any()).collect().item() for shard in panel.shards):
        raise TooLittleData("the tapes mark no loan as modified")
    with collect_notes():  # The book's own map has made these remarks about its fields.
        loans, fields = _loans(panel, settings)
    maps = {}
    for population in POPULATION.values:
        members = c("modified") == (population == "modified")
        try:
            with collect_notes():
                maps[population] = _map(loans, members, fields, MODIFICATION_MAPS, settings.seed)
        except TooLittleData as reason:
            note("skipped", f"The map of {population} loans was skipped: {reason}.")
    if not maps:
        raise TooLittleData("neither the modified loans nor the others can be mapped")
    return maps


def _loans(panel: Panel, settings: Settings) -> tuple[Aside, list[str]]:
    """Each shard's loans, with their record so far, and the names of the fields to map."""
    chosen = settings.segments.fields
    wanted = [*(chosen or CREDIT_FIELDS), *(EXTRA + name for name in sorted(settings.inputs))]
    record = {"defaulted": c("state").is_in(DEFAULTED).any(), "modified": c("modified").any()}
    held = pl.when(c("standing").is_in(["live", "carried"])).then("balance")
    parts = Aside(
        shard.loans.select("loan_id", *wanted, vintage=c("origination_month").dt.year(), balance=held)
        .join(shard.rows.group_by("loan_id").agg(**record), on="loan_id", how="left", maintain_order="left")
        .collect()
        for shard in panel.shards
    )
    loans = by_lot(parts, _TRAINING_LOANS, settings.seed)
    fields = [name for name in wanted if loans[name].drop_nulls().n_unique() > 1]
    if blank := [name for name in wanted if name not in fields and (chosen or name.startswith(EXTRA))]:
        note(
            "info",
            f"The map leaves out fields that are blank or the same for every loan: {', '.join(blank)}.",
        )
    if not chosen and "original_rate" in fields and _rate_follows_vintage(loans):
        note("info", "The map leaves out the interest rate, as it mostly tells the year of origination.")
        fields.remove("original_rate")
    if not fields:
        raise TooLittleData("no origination field varies between loans")
    return parts, fields


def _rate_follows_vintage(loans: pl.DataFrame) -> bool:
    rate = c("original_rate")
    between, total = loans.select(
        between=rate.mean().over("vintage").filter(rate.is_not_null()).var(ddof=0), total=rate.var(ddof=0)
    ).row(0)
    return bool(total > 1e-12 and between > _MOSTLY_VINTAGE * total)


def _map(
    loans: Aside,
    members: pl.Expr,
    fields: list[str],
    tables: MapTables,
    seed: int,
    clusters: int | None = None,
) -> Mapped:
    def parts() -> Iterator[pl.LazyFrame]:
        return (part.filter(members) for part in loans)

    fitted = fit_segments(by_lot(parts(), _TRAINING_LOANS, seed).select(fields), seed=seed, clusters=clusters)
    placed, sums, counts = Aside(), [], np.zeros(len(fitted.codebook), np.int64)
    for rows in map(pl.LazyFrame.collect, parts()):
        nodes = fitted.place(rows)
        counts += np.bincount(nodes, minlength=len(counts))
        rows = rows.with_columns(fitted.segments_at(nodes))
        placed.add(rows.select("loan_id", "segment"))
        sums.append(rows.group_by("segment").agg(c("balance", "defaulted").sum(), loans=pl.len()))
    fitted = replace(fitted, node_loans=counts.tolist())
    summary = pl.concat(sums).group_by("segment").sum().with_columns(c("balance").round(2))
    segments = gathered(part.select(c("segment").cast(pl.Enum(sorted(fitted.names)))) for part in placed)
    # A median needs all of a field's values, so the fields go one at a time.
    described = pl.concat(
        profiles(gathered(part.select(field.name) for part in parts()), segments["segment"])
        for field in fitted.inputs.fields
    )
    frames = {
        tables.summary.name: summary.sort("loans", "segment", descending=[True, False]),
        tables.profiles.name: described.sort("segment", maintain_order=True),
        tables.nodes.name: fitted.nodes(),
        tables.planes.name: fitted.planes(),
        tables.training.name: fitted.training(),
        tables.elbow.name: fitted.elbow(),
    }
    return Mapped(fitted, frames, placed)
