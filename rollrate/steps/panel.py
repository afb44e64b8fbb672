"""The audited panel, and what is derived from it row by row."""

from collections.abc import Iterator

import polars as pl

from rollrate.features.build import FEATURES, build_features
from rollrate.features.pools import POOL_LOANS, POOL_MONTHS, build_pools
from rollrate.macro.market import Market
from rollrate.panel import tables as t
from rollrate.panel.audit import unreconciled
from rollrate.panel.build import build_panel
from rollrate.panel.labels import label_rows
from rollrate.panel.panel import EVERYTHING, Panel
from rollrate.panel.products import PRODUCT_MONTHS, PRODUCTS, product_months
from rollrate.panel.totals import book_months
from rollrate.settings import Settings
from rollrate.spread import Spread
from rollrate.steps.step import Check, Folders, step
from rollrate.tables import Frames, Shards
from rollrate.tapes.deliveries import Tape

RECONCILED = Check("lines_reconciled", t.LINE_COUNTS, "Every line read is accounted for once.", unreconciled)


@step(
    "panel",
    "auditing the tapes and building the panel",
    [
        t.PANEL,
        t.LOANS,
        t.LOAN_TERMS,
        t.BOOK_FACTS,
        PRODUCTS,
        t.CHARGE_OFFS,
        t.OTHER_CHARGE_OFFS,
        t.REJECTS,
        t.FLAGS,
        t.QUALITY,
        t.LINE_COUNTS,
    ],
    checks=[RECONCILED],
)
def panel(tapes: list[Tape], folders: Folders, settings: Settings, spread: Spread) -> Iterator[Frames]:
    return build_panel(tapes, folders.cache, settings, spread)


@step("panel", "adding up each month", [t.BOOK_MONTHS, PRODUCT_MONTHS])
def totals(panel: Panel, charge_offs: pl.DataFrame) -> Frames:
    return {"book_months": book_months(panel), "product_months": product_months(panel, charge_offs)}


@step("labels", "labelling 12-month outcomes", [t.LABELS], title="12-month outcomes")
def labels(panel: Panel) -> Iterator[Frames]:
    panel.facts.require("exits")
    return ({"labels": label_rows(shard.rows, panel.facts.cut_off)} for shard in panel.shards)


@step("features", "working out the features", [FEATURES])
def features(panel: Panel, market: Market, spread: Spread) -> Iterator[Frames]:
    return ({"features": shard} for shard in build_features(panel, market, spread))


@step("pools", "pooling the loans", [POOL_MONTHS, POOL_LOANS], title="pools")
def pools(panel: Panel, features: Shards, settings: Settings) -> Frames:
    panel.facts.require(*EVERYTHING)
    return build_pools(panel, features, settings.pools)
