"""A dry run over some files: what each is, and what is wrong with it. Nothing is kept."""

import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import polars as pl

from rollrate.errors import InputError
from rollrate.initialise import propose
from rollrate.macro.publishers import read_macro_file
from rollrate.notes import collect_notes
from rollrate.panel.build import build_panel
from rollrate.settings import Settings, load_settings
from rollrate.tapes.deliveries import Tape, UnknownLayout, read_deliveries, read_file, several
from rollrate.tapes.drafting.draft import draft_settings
from rollrate.tapes.drafting.survey import survey
from rollrate.tapes.formats.grids import open_grids
from rollrate.tapes.formats.sources import find_files, reading
from rollrate.tapes.mapping.mapped import check_mapping

_EXAMPLES = 3
_FILE = "\0"
"""Stands for the name in a message that several files share."""


class Finding(NamedTuple):
    text: str
    sound: bool = True


def inspect_path(path: Path) -> Iterator[Finding]:
    if not path.exists():
        raise InputError(f"{path} does not exist. Check its name.")
    settings = load_settings(path if path.is_dir() else path.parent)
    check_mapping(settings)
    files = find_files(path, settings.tape.ignore) if path.is_dir() else {path.name: path}
    if not files:
        raise InputError(f"{path} is empty: it holds no tapes. Put the loan tapes in it.")
    with tempfile.TemporaryDirectory() as scratch:
        cache, tapes, strangers, errors = Path(scratch), [], {}, defaultdict(list)
        has_macro = False
        for name, file in files.items():
            try:
                tapes += read_file(file, name, settings, cache)
            except UnknownLayout as error:
                if described := _macro_file(file, name, settings):
                    yield from described
                    has_macro = True
                else:
                    strangers[name] = file
                    errors[str(error).replace(name, _FILE)].append(name)
            except InputError as error:
                errors[str(error).replace(name, _FILE)].append(name)
        yield from _describe(tapes)
        if strangers and not settings.mapping and (draft := _draft(path, files, settings)):
            for text, names in errors.items():
                if not set(names) <= set(strangers):
                    yield Finding(text.replace(_FILE, several(names)), False)
            yield Finding(
                f"# In no known layout: {several(list(strangers))}. `rollrate init` saves this draft.", False
            )
            yield Finding(draft, False)
        elif errors or has_macro:
            yield from (Finding(text.replace(_FILE, several(names)), False) for text, names in errors.items())
        elif path.is_dir():
            yield from _audit(path, None, settings, cache)
        elif any(tape.role in ("history", "snapshot") for tape in tapes):
            yield from _audit(path, tapes, settings, cache)


def _describe(tapes: list[Tape]) -> Iterator[Finding]:
    """One line for the files of each layout."""
    for layout in dict.fromkeys(tape.layout for tape in tapes):
        alike = [tape for tape in tapes if tape.layout == layout]
        months = [month for tape in alike for month in (tape.first_month, tape.last_month) if month]
        span = f", {min(months):%Y-%m} to {max(months):%Y-%m}" if months else ""
        lines = sum(tape.lines - tape.not_data for tape in alike)
        yield Finding(f"{several([tape.file for tape in alike])}: {layout}; {lines:,} data lines{span}")


def _draft(path: Path, files: dict[str, Path], settings: Settings) -> str | None:
    """A folder's draft is tried on it, as `rollrate init` does. One file's cannot be."""
    with suppress(InputError):
        families = survey(files, settings)
        if path.is_dir():
            return propose(path, families).text
        draft = draft_settings(families, {})
        return draft.text() if draft else None
    return None


def _macro_file(file: Path, name: str, settings: Settings) -> list[Finding]:
    """What a file holds, if it is a macro file."""
    findings = []
    try:
        with reading(name), collect_notes() as notes:
            for grid in open_grids(file, name, settings.tape):
                if macro := read_macro_file(grid, settings.macro):
                    values = macro.values
                    span = f", to {values['month'].max():%Y-%m}" if len(values) else ""  # type: ignore[str-bytes-safe]
                    measures = ", ".join(values["measure"].unique().sort())
                    regions = f"{measures} for {values['region'].n_unique()} region(s)"
                    findings.append(
                        Finding(
                            f"{grid.name}: {macro.publisher}; {regions}{span}. It belongs in the macro folder."
                        )
                    )
                    findings += [Finding(f"  {note.text}") for note in notes]
    except InputError as problem:
        return [Finding(str(problem), False)]
    return findings


def _audit(path: Path, tapes: list[Tape] | None, settings: Settings, cache: Path) -> Iterator[Finding]:
    """What the quality rules find in the files taken together."""
    loans = rows = 0
    rejects, quality = [], pl.DataFrame()
    try:
        with collect_notes() as notes:
            for frames in build_panel(tapes or read_deliveries(path, settings, cache), cache, settings):
                quality = frames.get("quality", quality)
                if "panel" in frames:
                    loans, rows = loans + len(frames["loans"]), rows + len(frames["panel"])
                    rejects.append(frames["rejects"].group_by("rule").head(_EXAMPLES))
    except InputError as error:
        yield Finding(str(error), False)
        return
    yield Finding(f"\n{loans:,} loans and {rows:,} panel rows")
    for rule in quality.filter(pl.col("n") > 0).iter_rows(named=True):
        yield Finding(f"  {rule['rule']} ({rule['action']}): {rule['n']:,}. {rule['description']}.")
        for line in pl.concat(rejects).filter(rule=rule["rule"]).head(_EXAMPLES).iter_rows(named=True):
            yield Finding(f"    {line['file']}, line {line['line']}: {line['detail']}")
    yield from (Finding(f"  {note.kind}: {note.text}") for note in notes)
