"""From parsed tapes to `loans` and `panel`, a shard of whole loans at a time."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import polars as pl

from rollrate.errors import InputError
from rollrate.notes import note
from rollrate.panel import (
    calendar,
    records,
    withholding,
)
from rollrate.panel.audit import Audit
from rollrate.panel.endings import Endings
from rollrate.panel.products import list_products
from rollrate.panel.shard_builder import Found, Ground, build_shard
from rollrate.panel.shards import Batch, shards
from rollrate.settings import Settings
from rollrate.spread import Spread, in_turn
from rollrate.tables import Frames
from rollrate.tapes.deliveries import Tape
from rollrate.tapes.mapping.wide import headings


def build_panel(
    tapes: list[Tape], cache: Path, settings: Settings, spread: Spread = in_turn
) -> Iterator[Frames]:
    """Shards of the tables that have rows for each loan; then the tables about the whole book."""
    counts_only = (
        all(tape.own for tape in tapes) and settings.mapping and "balance" not in headings(settings.mapping)
    )
    audit = Audit(tapes, has_balances=not counts_only)
    audit.count_values()
    for index, tape in enumerate(tapes):
        for part in tape.parts["rejects"]:
            lines = records.scan(cache, part).with_columns(tape=pl.lit(index)).collect()
            for (rule,), rejected in lines.group_by("rule"):
                audit.reject(rule, rejected)
        if tape.role == "unused":
            for part in tape.parts["monthly"]:
                audit.apply(
                    "no_history", records.scan(cache, part).with_columns(tape=pl.lit(index)).collect()
                )
    audit.enforce(settings.tape.max_rejected)

    cut_off = calendar.cut_off(tapes, cache, settings.as_of)
    step = calendar.usual_step(tapes, cache, cut_off)
    mapping = settings.mapping if any(tape.own for tape in tapes) else None
    ground = Ground(
        tapes, settings, mapping, cut_off, step, Endings(tapes, cache, mapping, cut_off), audit.has_balances
    )
    found = Found(audit, currencies={tape.currency for tape in tapes})

    def call(batches: list[Batch]) -> Callable[[], tuple[Frames, Found]]:
        return partial(build_shard, ground, batches)

    def absorb(built: tuple[Frames, Found]) -> Frames:
        found.absorb(built[1])
        return built[0] | audit.take(built[0]["loans"])

    # A loop would keep each shard in memory while the next is loaded.
    yield from map(absorb, spread(map(call, shards(tapes, cache, settings.shard_rows))))
    audit.enforce(settings.tape.max_rejected)
    totals, facts = audit.close(), _facts(ground, found)
    products = list_products(
        pl.concat(found.summaries),
        tapes[0].asset_class,
        settings,
        facts["withheld_balances"].is_null().item(),
    )
    yield totals | {"book_facts": facts, "products": products}


def _facts(ground: Ground, found: Found) -> pl.DataFrame:
    if not found.first_months:
        raise InputError(
            f"The tapes have no rows up to {ground.cut_off:%Y-%m}. Choose a later as_of in book.toml or --as-of."
        )
    currencies = sorted(filter(None, found.currencies))
    withheld = withholding.reasons(
        pl.concat(found.summaries),
        found.audit,
        ground.endings.coverage,
        ground.settings,
        ground.cut_off,
        currencies,
    )
    if found.reconstructed:
        note(
            "warning",
            "This book's histories are rebuilt from a snapshot. Late states come from each loan's outcome, "
            "so there are no cures, and balances follow the contractual schedule.",
        )
    facts = {
        "first_month": min(found.first_months),
        "cut_off": ground.cut_off,
        "step": ground.step,
        "asset_class": ground.tapes[0].asset_class,
        "currency": currencies[0] if len(currencies) == 1 else None,
        "reconstructed": found.reconstructed,
        "synthetic": ground.settings.synthetic,
    }
    return pl.DataFrame([facts | withheld])
