"""Deal records into shards of whole loans, to bound memory, and each shard into batches for the threads."""

import math
import tempfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

import polars as pl

from rollrate.panel.records import KEY, KINDS, Records, read_records
from rollrate.progress import progress
from rollrate.tables import Frames
from rollrate.tapes.deliveries import Tape

_ROWS_FOR_A_SNAPSHOT_LINE = 40
# Records wait for their shard in memory until they take this much for each row that a shard may have.
_HELD_BYTES_A_ROW = 400
# Few enough rows for their memory to be used again by the next batch, and enough to repay each query's planning.
_BATCH_ROWS = 400_000
_SAMPLED_IDS_A_BATCH = 200


class Batch:
    """Copies out all the records of some loans, by kind and in the order they came. Only those are pickled."""

    def __init__(self, load: Callable[[], Frames]) -> None:
        self._load = load

    def __call__(self) -> Frames:
        return self._load()

    def __reduce__(self) -> tuple[type["Batch"], tuple[Callable[[], Frames]]]:
        return Batch, (self().copy,)


def shards(tapes: list[Tape], cache: Path, shard_rows: int) -> Iterator[list[Batch]]:
    """Each shard's batches, in the order of their loans' ids."""
    rows = sum(tape.lines * (_ROWS_FOR_A_SNAPSHOT_LINE if tape.role == "snapshot" else 1) for tape in tapes)
    count = max(1, math.ceil(rows / shard_rows))
    batches = max(1, math.ceil(rows / count / _BATCH_ROWS))
    budget = shard_rows * _HELD_BYTES_A_ROW if count > 1 else math.inf
    with tempfile.TemporaryDirectory(dir=cache, prefix=".") as scratch:
        piles = [_Pile(Path(scratch, str(number))) for number in range(count)]
        held = _hold_or_spill(read_records(tapes, cache), piles, budget)
        dealt = _deal(held, count, batches) if held else []
        for number, pile in enumerate(piles):
            progress(f"shard {number + 1} of {count}")
            yield dealt[number] if dealt else _deal(pile.read(), 1, batches)[0]


class _Pile:
    """One shard's records on disk."""

    def __init__(self, stem: Path) -> None:
        self.stem = stem
        self.files: list[tuple[str, Path]] = []

    def add(self, frames: Frames) -> None:
        for kind, frame in frames.items():
            if frame.width > len(KEY) or len(frame):
                self.files.append((kind, self.stem.with_suffix(f".{len(self.files)}")))
                frame.write_ipc(self.files[-1][1], compression="lz4")

    def read(self) -> list[Records]:
        return [(kind, pl.read_ipc(path.read_bytes())) for kind, path in self.files]


def _hold_or_spill(records: Iterable[Records], piles: list[_Pile], budget: float) -> list[Records]:
    """All the records if they fit the budget. Otherwise none, and they are on their piles."""
    held: list[Records] = []

    def spill() -> None:
        for pile, (batch,) in zip(piles, _deal(held, len(piles), 1), strict=True):
            pile.add(batch())
        held.clear()

    size, spilled = 0.0, False
    for kind, frame in records:
        held.append((kind, frame))
        # Polars's estimate leaves out the 16 bytes that refer to each text.
        size += frame.estimated_size() + 16 * len(frame) * frame.dtypes.count(pl.String())
        if size > budget:
            spill()
            size, spilled = 0, True
    if spilled:
        spill()
    return held


def _deal(records: list[Records], count: int, batches: int) -> list[list[Batch]]:
    """`count` shards by a hash of the id, each in up to `batches` ranges of ids."""
    frames = {
        kind: pl.concat([pl.DataFrame(schema=KEY), *(f for k, f in records if k == kind)], how="diagonal")
        for kind in KINDS
    }
    ids = max(frames.values(), key=len)["loan_id"]
    sample = ids.gather_every(1 + len(ids) // (batches * _SAMPLED_IDS_A_BATCH)).sort()
    bounds = sample.gather_every(1 + len(sample) // batches).slice(1)
    batches, loan = len(bounds) + 1, pl.col("loan_id")
    place = (loan.hash() % count).cast(pl.UInt32) * batches + pl.lit(bounds).search_sorted(loan)
    places = {kind: frame.select(place).to_series() for kind, frame in frames.items()}

    def load(number: int) -> Frames:
        # Filtering is several times as fast as gathering the same rows.
        return {kind: frame.filter(places[kind] == number).rechunk() for kind, frame in frames.items()}

    return [
        [Batch(partial(load, shard * batches + batch)) for batch in range(batches)] for shard in range(count)
    ]
