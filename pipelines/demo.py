"""The demo: four synthetic books, which between them fill every table."""

import tempfile
from pathlib import Path
from typing import NamedTuple

from pipelines.runner import run_book
from pipelines.status import warn_of_troubles
from pipelines.summary import print_summary
from resources.closes import close_period
from rollrate import system
from rollrate.settings import SETTINGS_FILE
from rollrate.storage.closes import closes_of
from rollrate.storage.home import Home
from rollrate.synthetic import write_book


class DemoBook(NamedTuple):
    name: str
    layout: str
    loans: int
    settings: str = ""
    earlier: str | None = None
    """A month that it is valued and closed at first, so that its allowance has a roll-forward."""


BOOKS = (
    DemoBook(
        "demo-consumer",
        "lendingclub",
        3_000,
        "[pools.grid_search]\nfolds = 2\nlayers = [[20], [40, 40]]\nlearning_rates = [0.003]\n",
    ),
    DemoBook("demo-uk", "ecb", 2_500),
    DemoBook("demo-lender", "lender", 3_000, earlier="2026-03"),
    DemoBook("demo-mortgages", "fannie", 4_000, "[shocks.lower_rates]\nmortgage_rate = -0.015\n"),
)


def run_demo(home: Home) -> None:
    for book in BOOKS:
        out = home.create().path / "demo" / book.name
        if not out.exists():
            _generate(book, out)
        folders = {"folder": out / "tapes", "macro": out / "macro"}
        if book.earlier and not (home.report(book.name).exists() or closes_of(home, book.name)):
            run_book(home, book.name, "roll_forward", as_of=book.earlier, **folders)
            close_period(home, book.name, "Closed by the demo.")
        run_book(home, book.name, None, **folders)
        print_summary(home, book.name)
    warn_of_troubles(home, [book.name for book in BOOKS])


def _generate(book: DemoBook, out: Path) -> None:
    """The folder appears whole or not at all."""
    out.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=out.parent, prefix=".") as scratch:
        made = Path(scratch) / book.name
        write_book(made, book.layout, book.loans)
        with (made / "tapes" / SETTINGS_FILE).open("a") as file:
            file.write(book.settings)
        system.replace(made, out)
