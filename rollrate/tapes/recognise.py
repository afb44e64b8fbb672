"""Which layout a grid is in. A new publisher is one module, listed here."""

from dataclasses import replace

from rollrate.errors import InputError
from rollrate.settings import Settings
from rollrate.tables import EXTRA
from rollrate.tapes.formats.grids import Grid, heading
from rollrate.tapes.formats.layout import Cell, Layout, Reader
from rollrate.tapes.mapping import events, mapped
from rollrate.tapes.publishers import abs_ee, european, fannie, freddie, lendingclub

READERS: tuple[Reader, ...] = (
    lendingclub.recognise,
    abs_ee.recognise,
    european.recognise,
    freddie.recognise,
    fannie.recognise,
)


def _published(grid: Grid) -> Layout | None:
    """Saving a file can put row numbers or a margin before its columns, or drop an empty first one."""
    for shift in (0, 1, 2, -1):
        view = grid.shifted(shift)
        for reader in READERS:
            if layout := reader(view):
                return replace(layout, shift=shift)
    return None


def recognise(grid: Grid, settings: Settings) -> Layout | None:
    """The layout, with the book's own model inputs added. A mapping that fits comes before the publishers."""
    mapping = settings.mapping
    for each in settings.events:
        if mapping and (transactions := events.recognise(grid, each, mapping)):
            return transactions
    layout = (mapping and mapped.recognise(grid, mapping, settings)) or _published(grid)
    if layout is None or layout.header is None or layout.role == "collateral":
        return layout
    extras = {}
    for name, extra in settings.inputs.items():
        if layout.known_later and heading(extra.column).startswith(layout.known_later):
            raise InputError(
                f"book.toml: inputs.{name} uses {extra.column}, which in {grid.name} is known only after "
                "the outcome. Models would seem better than they are, so remove it."
            )
        unknown = mapped.missing_codes(mapping, f"inputs.{name}")
        extras[EXTRA + name] = Cell(
            extra.column, "number" if extra.type == "number" else "label", unknown=unknown
        )
    if layout.role == "history":
        return replace(layout, monthly={**layout.monthly, **extras})
    return replace(layout, terms={**layout.terms, **extras})
