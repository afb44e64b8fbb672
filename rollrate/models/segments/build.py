"""Fit a book's maps: choose the origination fields, place the loans, and describe the result."""

from collections.abc import Iterator

import polars as pl

from rollrate.errors import TooLittleData
from rollrate.models.segments.clusters import Segmentation, fit_segments, profiles
from rollrate.models.segments.tables import BOOK_MAP, MODIFICATION_MAPS, POPULATION, SEGMENTS, MapTables
from rollrate.notes import collect_notes, note
from rollrate.panel.panel import Panel
from rollrate.panel.states import DEFAULTED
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


def build_segments(panel: Panel, settings: Settings) -> tuple[Segmentation, Frames]:
    """The whole book's map, and the tables that describe it."""
    loans, fields = _loans(panel, settings)
    fitted = fit_segments(loans.select(fields), seed=settings.seed, clusters=settings.segments.clusters)
    return fitted, _describe(fitted, loans, BOOK_MAP)


def build_modification_maps(panel: Panel, settings: Settings) -> tuple[dict[str, Segmentation], Frames]:
    """A map for loans modified by the cut-off, and one for the rest. They use hindsight, so only describe."""
    with collect_notes():  # The book's own map has made these remarks about its fields.
        loans, fields = _loans(panel, settings)
    if not loans["modified"].any():
        raise TooLittleData("the tapes mark no loan as modified")
    maps, described = {}, []
    for population in POPULATION.values:
        members = loans.filter(modified=population == "modified")
        try:
            with collect_notes():
                maps[population] = fit_segments(members.select(fields), seed=settings.seed)
        except TooLittleData as reason:
            note("skipped", f"The map of {population} loans was skipped: {reason}.")
            continue
        frames = _describe(maps[population], members, MODIFICATION_MAPS)
        described.append({name: f.with_columns(population=pl.lit(population)) for name, f in frames.items()})
    if not described:
        raise TooLittleData("neither the modified loans nor the others can be mapped")
    return maps, {name: pl.concat(frames[name] for frames in described) for name in described[0]}


def in_shards(panel: Panel, frames: Frames) -> Iterator[Frames]:
    """The tables of `build_segments`, with `segments` cut to match the shards of `loans`."""
    yield {name: frame for name, frame in frames.items() if name != SEGMENTS.name}
    start = 0
    for shard in panel.shards:
        length = shard.loans.select(pl.len()).collect().item()
        yield {SEGMENTS.name: frames[SEGMENTS.name].slice(start, length)}
        start += length


def _loans(panel: Panel, settings: Settings) -> tuple[pl.DataFrame, list[str]]:
    """Every loan in the order of `loans`, with its record so far, and the names of the fields to map."""
    chosen = settings.segments.fields
    wanted = [*(chosen or CREDIT_FIELDS), *(EXTRA + name for name in sorted(settings.inputs))]
    record = {"defaulted": c("state").is_in(DEFAULTED).any(), "modified": c("modified").any()}
    held = pl.when(c("standing").is_in(["live", "carried"])).then("balance")
    loans = pl.concat(
        shard.loans.select("loan_id", *wanted, vintage=c("origination_month").dt.year(), balance=held)
        .join(shard.rows.group_by("loan_id").agg(**record), on="loan_id", how="left", maintain_order="left")
        .collect()
        for shard in panel.shards
    )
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
    return loans, fields


def _rate_follows_vintage(loans: pl.DataFrame) -> bool:
    rate = c("original_rate")
    between, total = loans.select(
        between=rate.mean().over("vintage").filter(rate.is_not_null()).var(ddof=0), total=rate.var(ddof=0)
    ).row(0)
    return bool(total > 1e-12 and between > _MOSTLY_VINTAGE * total)


def _describe(fitted: Segmentation, loans: pl.DataFrame, tables: MapTables) -> Frames:
    loans = loans.with_columns(fitted.assign(loans))
    ordered = loans.sort("loan_id")
    summary = ordered.group_by("segment").agg(
        loans=pl.len(), balance=c("balance").sum().round(2), defaulted=c("defaulted").sum()
    )
    used = ordered.select(field.name for field in fitted.inputs.fields)
    return {
        tables.members.name: loans.select("loan_id", "segment"),
        tables.summary.name: summary.sort("loans", "segment", descending=[True, False]),
        tables.profiles.name: profiles(used, ordered["segment"]),
        tables.nodes.name: fitted.nodes(),
        tables.planes.name: fitted.planes(),
        tables.training.name: fitted.training(),
        tables.elbow.name: fitted.elbow(),
    }
