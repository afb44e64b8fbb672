from functools import cache

import polars as pl
import pytest

from rollrate.synthetic import write_book


class Book:
    """A generated book's folders and truth."""

    def __init__(self, out):
        self.tapes, self.macro = out / "tapes", out / "macro"
        self.loans = pl.read_parquet(out / "truth" / "loans.parquet")
        self.months = pl.read_parquet(out / "truth" / "months.parquet")

    def pipes(self, pattern):
        """Pipe files as text columns c1, c2 and so on."""
        text = b"".join(path.read_bytes() for path in sorted(self.tapes.glob(pattern)))
        assert len({line.count(b"|") for line in text.splitlines()}) == 1
        table = pl.read_csv(text, separator="|", has_header=False, infer_schema=False)
        return table.rename({name: f"c{place}" for place, name in enumerate(table.columns, start=1)})

    def csvs(self, pattern):
        return pl.concat(pl.read_csv(path, infer_schema=False) for path in sorted(self.tapes.glob(pattern)))


@pytest.fixture(scope="session")
def synthetic_book(tmp_path_factory):
    """Writes each book that is asked for once."""

    @cache
    def build(layout, loans, **options):
        out = tmp_path_factory.mktemp(layout)
        write_book(out, layout, loans, **options)
        return Book(out)

    return build
