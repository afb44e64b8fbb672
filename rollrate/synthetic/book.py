"""The layouts, and writing a whole book in one of them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import polars as pl

from rollrate.errors import InputError
from rollrate.synthetic import lender
from rollrate.synthetic.process import Chunk, simulate
from rollrate.synthetic.products import CONSUMER, UK_MORTGAGE, US_MORTGAGE, Product
from rollrate.synthetic.truth import recording_truth
from rollrate.synthetic.writers import core_system, ecb, esma, europe, fannie, freddie, lendingclub


@dataclass(frozen=True)
class Layout:
    product: Product
    loan_id: pl.Expr
    writer: Callable[[Path, Iterable[Chunk]], None]

    @property
    def months(self) -> int:
        return self.product.months

    most_months = months

    def write(self, folders: list[Path], loans: int, seed: int, months: int, effect: float) -> None:
        tapes, macro, truth = folders
        self.product.write_macro(macro, self.product.economy())
        chunks = simulate(self.product, loans, seed, months, effect)
        self.writer(tapes, recording_truth(truth, chunks, self.loan_id))


class LenderLayout:
    """Several products in a core system's exports. It has no modifications."""

    months, most_months = lender.MONTHS, 2 * lender.MONTHS

    def write(self, folders: list[Path], loans: int, seed: int, months: int, effect: float) -> None:
        tapes, macro, truth = folders
        core_system.write(tapes, macro, truth, loans, seed, months)


def _freddie(width: int) -> Layout:
    return Layout(US_MORTGAGE, freddie.loan_id(width), partial(freddie.write, width=width))


def _fannie(width: int) -> Layout:
    return Layout(US_MORTGAGE, fannie.LOAN_ID, partial(fannie.write, width=width))


def _fannie_legacy(width: int) -> Layout:
    return Layout(US_MORTGAGE, fannie.LOAN_ID, partial(fannie.write_legacy, width=width))


LAYOUTS: Mapping[str, Layout | LenderLayout] = {
    "freddie": _freddie(freddie.RELEASE_47),
    **{f"freddie-{width}": _freddie(width) for width in (32, 30, 28, 26, 25, 24, 23, 22, 17)},
    "fannie": _fannie(113),
    **{f"fannie-{width}": _fannie(width) for width in (108, 110, 112, 114)},
    "fannie-legacy": _fannie_legacy(31),
    **{f"fannie-legacy-{width}": _fannie_legacy(width) for width in (29, 28, 15)},
    "lendingclub": Layout(CONSUMER, lendingclub.LOAN_ID, lendingclub.write_history),
    "lendingclub-investor": Layout(
        CONSUMER, lendingclub.LOAN_ID, partial(lendingclub.write_history, investor=True)
    ),
    "loanstats": Layout(CONSUMER, lendingclub.LOAN_ID, lendingclub.write_snapshot),
    "ecb": Layout(UK_MORTGAGE, europe.LOAN_ID, ecb.write),
    "ecb-quarterly": Layout(UK_MORTGAGE, europe.LOAN_ID, partial(ecb.write, step=3)),
    "boe": Layout(UK_MORTGAGE, europe.LOAN_ID, partial(ecb.write, boe=True)),
    "esma": Layout(UK_MORTGAGE, europe.LOAN_ID, esma.write),
    "lender": LenderLayout(),
}


def write_book(
    out: Path,
    layout: str = "freddie",
    loans: int = 1000,
    seed: int = 0,
    *,
    months: int | None = None,
    modification_effect: float = 1.0,
) -> None:
    """Write a synthetic book to `out/tapes`, its economy to `out/macro` and the answers to `out/truth`.

    `months` is the length of the history, which always ends at the same cut-off. `modification_effect` scales
    what a modification does to a loan's later log-odds; 0 switches it off.

    >>> from pathlib import Path
    >>> rollrate.synthetic.write_book(Path("small"), "fannie", loans=20)
    >>> len(rollrate.read_book("small/tapes").table("loans"))
    20
    """
    if layout not in LAYOUTS:
        raise InputError(f"There is no layout named {layout!r}. Choose one of: {', '.join(LAYOUTS)}.")
    chosen = LAYOUTS[layout]
    months = chosen.months if months is None else months
    if loans < 1:
        raise InputError(f"A book cannot have {loans} loans. Ask for 1 or more.")
    if seed < 0:
        raise InputError(f"The seed {seed} is negative. Give 0 or more.")
    if not 1 <= months <= chosen.most_months:
        raise InputError(f"A {layout} book cannot have {months} months. Ask for 1 to {chosen.most_months}.")
    if not -10 <= modification_effect <= 10:
        raise InputError(f"The modification effect {modification_effect} is out of range. Give -10 to 10.")

    folders = _empty_folders(Path(out))
    # First, so that even the tapes of an interrupted run are never taken for real ones.
    (folders[0] / "book.toml").write_bytes(b"synthetic = true\n")
    chosen.write(folders, loans, seed, months, modification_effect)


def _empty_folders(out: Path) -> list[Path]:
    folders = [out / name for name in ("tapes", "macro", "truth")]
    try:
        for folder in folders:
            if folder.exists() and any(folder.iterdir()):
                raise InputError(f"{folder} already holds files. Choose a new folder, or move them away.")
        for folder in folders:
            folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write to {error.filename}: {error.strerror}. Choose another folder."
        ) from error
    return folders
