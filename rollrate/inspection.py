"""A dry run over some files: what each is, and what is wrong with it. Nothing is kept."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import polars as pl

from rollrate.errors import InputError
from rollrate.macro.publishers import read_macro_file
from rollrate.notes import collect_notes
from rollrate.panel.build import build_panel
from rollrate.settings import Settings, load_settings
from rollrate.tapes.deliveries import Tape, read_deliveries, read_file
from rollrate.tapes.formats.grids import open_grids
from rollrate.tapes.formats.sources import find_files, reading
from rollrate.tapes.mapping.draft import draft_mapping
from rollrate.tapes.mapping.mapped import check_mapping
from rollrate.tapes.recognise import recognise

_EXAMPLES = 3


class Finding(NamedTuple):
    text: str
    sound: bool = True


def inspect_path(path: Path) -> Iterator[Finding]:
    if not path.exists():
        raise InputError(f"{path} does not exist. Check its name.")
    settings = load_settings(path if path.is_dir() else path.parent)
    if settings.mapping:
        check_mapping(settings.mapping)
    files = find_files(path, settings.tape.ignore) if path.is_dir() else {path.name: path}
    if not files:
        raise InputError(f"{path} is empty: it holds no tapes. Put the loan tapes in it.")
    with tempfile.TemporaryDirectory() as scratch:
        cache, tapes, all_tapes, drafts = Path(scratch), [], True, set()
        for name, file in files.items():
            try:
                found = read_file(file, name, settings, cache)
            except InputError as error:
                all_tapes = False
                for finding in _not_a_tape(file, name, settings, error):
                    if finding.text not in drafts:
                        drafts.add(finding.text)
                        yield finding
                continue
            tapes += found
            yield from (Finding(_describe(tape)) for tape in found)
        if all_tapes and path.is_dir():
            yield from _audit(path, None, settings, cache)
        elif all_tapes and any(tape.role in ("history", "snapshot") for tape in tapes):
            yield from _audit(path, tapes, settings, cache)


def _describe(tape: Tape) -> str:
    months = f", {tape.first_month:%Y-%m} to {tape.last_month:%Y-%m}" if tape.first_month else ""
    return f"{tape.file}: {tape.layout}; {tape.lines - tape.not_data:,} data lines{months}"


def _not_a_tape(file: Path, name: str, settings: Settings, error: InputError) -> list[Finding]:
    """A macro file's contents, or the error and, for a tape in no known layout, a draft mapping."""
    findings = []
    try:
        with reading(name), collect_notes() as notes:
            for grid in open_grids(file, name, settings.tape):
                if recognise(grid, settings):
                    continue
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
                elif draft := draft_mapping(grid):
                    return [Finding(f"# {grid.name} is in no known layout.", False), Finding(draft, False)]
    except InputError as problem:
        return [Finding(str(problem), False)]
    return findings or [Finding(str(error), False)]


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
