"""Work on tables with a row for each loan a shard at a time, where a figure for the whole book is also needed."""

import io
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from typing import IO

import polars as pl


class Aside:
    """Frames that wait for a later pass. All but the first are in a file that has no name, and goes with this."""

    def __init__(self, frames: Iterable[pl.DataFrame] = ()) -> None:
        self._first: list[pl.DataFrame] = []
        self._file: IO[bytes] | None = None
        self._places: list[tuple[int, int]] = []
        for frame in frames:
            self.add(frame)

    def add(self, frame: pl.DataFrame) -> None:
        if not self._first:
            self._first.append(frame)
            return
        if self._file is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        data = frame.write_ipc(None, compression="lz4").getvalue()
        self._places.append((self._file.seek(0, io.SEEK_END), self._file.write(data)))

    def __iter__(self) -> Iterator[pl.LazyFrame]:
        yield from (frame.lazy() for frame in self._first)
        for start, size in self._places:
            assert self._file is not None
            self._file.seek(start)
            yield pl.scan_ipc(self._file.read(size))


def gathered(parts: Iterable[pl.LazyFrame]) -> pl.DataFrame:
    """What a query keeps of each part. They are run in turn, whereas Polars would run them all at once."""
    return pl.concat(part.collect() for part in parts)


def by_lot(parts: Iterable[pl.LazyFrame], count: int, seed: int = 0, each: str | None = None) -> pl.DataFrame:
    """Up to `count` loans, or that many for `each` value of a column. A hash draws them, so shards have no effect."""
    place = pl.col("loan_id").hash(seed).rank("ordinal")
    drawn, kept = (place.over(each) if each else place) <= count, list[pl.DataFrame]()
    for part in parts:
        kept = [pl.concat([*kept, part.collect()]).filter(drawn)]
    return kept[0]
