"""The demo: four synthetic books, which between them fill every table."""

import tempfile
from functools import partial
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

_LAST_MONTH = "2026-05"
_GRID_SEARCH = "[pools.grid_search]\nfolds = 2\nlayers = [[20], [40, 40]]\nlearning_rates = [0.003]\n"


class DemoBook(NamedTuple):
    name: str
    layout: str
    loans: int
    months: int | None = None
    settings: str = ""
    closed: str | None = None
    """A month that it is closed at first, so that its provision has causes."""
    earlier: str | None = _LAST_MONTH
    """A month that it is valued at next, so that its allowance has a movement."""


# The UK book has enough defaults for a logit in each interval, and the lender five whole years for a correlation.
BOOKS = (
    DemoBook("demo-consumer", "lendingclub", 3_000),
    DemoBook("demo-lender", "lender", 3_000, months=61, closed="2026-03"),
    DemoBook("demo-uk", "ecb", 5_500, settings='[ecl]\nstandard = "ifrs9"\n'),
    DemoBook("demo-mortgages", "fannie", 4_000, settings="[shocks.lower_rates]\nmortgage_rate = -0.015\n"),
)


def run_demo(home: Home) -> None:
    for book in BOOKS:
        out = home.create().path / "demo" / book.name
        if not out.exists():
            _generate(book, out)
        run = partial(run_book, home, book.name, folder=out / "tapes", macro=out / "macro")
        if not home.report(book.name).exists():
            if book.closed and not closes_of(home, book.name):
                run("roll_forward", as_of=book.closed)
                close_period(home, book.name, "Closed by the demo.")
            if book.earlier:
                run("allowance_movement", as_of=book.earlier)
        run(None)
        print_summary(home, book.name)
    warn_of_troubles(home, [book.name for book in BOOKS])


def _generate(book: DemoBook, out: Path) -> None:
    """The folder appears whole or not at all."""
    out.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=out.parent, prefix=".") as scratch:
        made = Path(scratch) / book.name
        write_book(made, book.layout, book.loans, months=book.months)
        with (made / "tapes" / SETTINGS_FILE).open("a") as file:
            file.write(_GRID_SEARCH + book.settings)
        system.replace(made, out)
