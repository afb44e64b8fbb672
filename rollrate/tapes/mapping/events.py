"""Files of dated charge-offs, write-downs, recoveries and reversals, read through `[events]` in `book.toml`."""

from functools import partial

import polars as pl

from rollrate.errors import InputError
from rollrate.settings.base import suggest
from rollrate.settings.mapping import Events, Mapping
from rollrate.settings.tapes import name_matches
from rollrate.tapes.formats.grids import Grid
from rollrate.tapes.formats.layout import FILE, GROUP, Cell, Layout, joined
from rollrate.tapes.mapping.codes import check_codes, coded

c = pl.col
SIGNED = "signed"
"""The event of a line with no kind, whose sign tells a charge-off from a recovery."""
_AMOUNTS = ("amount", "charge_off", "recovery")


def _headings(events: Events) -> dict[str, list[str]]:
    return {name: [at] if isinstance(at, str) else at for name, at in events.columns.items()}


def check_events(events: Events) -> None:
    for choices in (("loan_id",), ("date",), _AMOUNTS):
        if not set(choices) & set(events.columns):
            raise InputError(
                f"book.toml: events.columns must name the column that holds {' or '.join(choices)}."
            )
    if any(events.kind.values()) != ("kind" in events.columns):
        raise InputError(
            "book.toml: give both events.columns.kind and the codes in [events.kind], or neither."
        )
    if "amount" in events.columns and {"charge_off", "recovery"} & set(events.columns):
        raise InputError("book.toml: in events.columns, give either amount, or charge_off and recovery.")
    check_codes("events.kind", events.kind)


def recognise(grid: Grid, events: Events, mapping: Mapping) -> Layout | None:
    if not any(name_matches(grid.name, pattern) for pattern in events.files):
        return None
    columns = _headings(events)
    wanted = {text: name for name, texts in columns.items() for text in texts if text not in (FILE, GROUP)}
    header = grid.header(wanted) or grid.header(wanted, 2) or grid.header(wanted, 1)
    if header is None and grid.kind == "sheet":
        return None
    missing = [text for text in wanted if not (header and header.position(text))]
    if header is None or missing:
        raise InputError(
            f"{grid.name} is among events.files, but has no column {missing[0]}, which book.toml gives as "
            f"events.columns.{wanted[missing[0]]}. {suggest(missing[0], header.names) if header else ''}".strip()
        )
    one = {name: texts[0] for name, texts in columns.items()}
    return Layout(
        "mapped events",
        loan_id=joined(columns["loan_id"], "id"),
        month=joined(columns["date"], "month"),
        width=len(header.names),
        header=header,
        own=True,
        role="events",
        monthly={
            "day": joined(columns["date"], "date"),
            "kind": coded(one.get("kind", 0), grid.name, "kind", "events.kind", events.kind),
            **{name: Cell(one.get(name, 0), "money", essential=True) for name in _AMOUNTS},
        },
        shape_monthly=partial(_shape, name=grid.name, has_kinds="kind" in one),
        asset_class=mapping.asset_class,
        currency=mapping.currency,
    )


def _shape(frame: pl.DataFrame, name: str, has_kinds: bool) -> pl.DataFrame:
    """Gives each line's `event`, and its `charged_off` and `recovered` with the signs that the file has."""
    if has_kinds and len(unnamed := frame.filter(c("kind").is_null(), c("amount") != 0)):
        raise InputError(
            f'{name}, line {unnamed["line"][0]} has an amount but no kind. Mend it, or list "" in [events.kind].'
        )

    kind, amount = (
        c("kind") if has_kinds else pl.lit(SIGNED if frame["amount"].count() else "charge_off"),
        c("amount"),
    )
    written = pl.when(kind.is_in(["charge_off", "write_down", "reversal", SIGNED])).then(amount)
    return frame.with_columns(
        event=kind,
        charged_off=pl.coalesce("charge_off", written),
        recovered=pl.coalesce("recovery", pl.when(kind == "recovery").then(amount)),
    )
