"""Gather the parsed records of all tapes into shards of whole loans, so that memory stays bounded."""

import math
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import polars as pl

from rollrate.progress import progress
from rollrate.tables import Frames
from rollrate.tapes.deliveries import Tape
from rollrate.tapes.fields import FIELDS

KEY = {"loan_id": pl.String(), "month": pl.Date(), "line": pl.Int64(), "tape": pl.Int32()}
KINDS = ("history", "repeated_terms", "loans", "collateral")
_ROWS_FOR_A_SNAPSHOT_LINE = 40
# Records wait for their shard in memory until they take this much for each row that a shard may have.
_HELD_BYTES_A_ROW = 400


def with_fields(frame: pl.DataFrame, *names: str) -> pl.DataFrame:
    """The frame, with NULL for each of these fields that no tape reported."""
    return frame.with_columns(pl.lit(None, FIELDS[n].dtype).alias(n) for n in names if n not in frame.columns)


def scan(cache: Path, part: str) -> pl.LazyFrame:
    return pl.scan_parquet(cache / part, glob=False, hive_partitioning=False)


def shards(tapes: list[Tape], cache: Path, shard_rows: int) -> Iterator[Frames]:
    """Records of each of the `KINDS`. `tape` is the place in `tapes`, so a higher one is a later delivery."""
    rows = sum(tape.lines * (_ROWS_FOR_A_SNAPSHOT_LINE if tape.role == "snapshot" else 1) for tape in tapes)
    count = math.ceil(rows / shard_rows)
    if count <= 1:
        yield _gather(list(_records(tapes, cache)))
        return
    with tempfile.TemporaryDirectory(dir=cache, prefix=".") as scratch:
        piles = [_Pile(Path(scratch, str(number))) for number in range(count)]
        _deal(_records(tapes, cache), piles, shard_rows * _HELD_BYTES_A_ROW)
        for number, pile in enumerate(piles, 1):
            progress(f"shard {number} of {count}")
            yield pile.take()


class _Pile:
    """One shard's records in the order they came: the earlier ones on disk, and the rest in memory."""

    def __init__(self, stem: Path) -> None:
        self.stem = stem
        self.held: list[tuple[str, pl.DataFrame]] = []
        self.spilled: list[tuple[str, Path]] = []

    def spill(self) -> None:
        for kind, frame in _gather(self.held).items():
            if frame.width > len(KEY) or len(frame):
                self.spilled.append((kind, self.stem.with_suffix(f".{len(self.spilled)}")))
                frame.rechunk().write_ipc(self.spilled[-1][1], compression="lz4")
        self.held = []

    def take(self) -> Frames:
        held, self.held = self.held, []
        return _gather([(kind, pl.read_ipc(path.read_bytes())) for kind, path in self.spilled] + held)


def _deal(records: Iterable[tuple[str, pl.DataFrame]], piles: list[_Pile], budget: int) -> None:
    """Put each loan's records on one pile. They all stay in memory, or if they outgrow the budget, none do."""
    count, held = len(piles), 0.0
    for kind, frame in records:
        shard = (frame["loan_id"].hash() % count).to_numpy().astype(np.min_scalar_type(count))
        frame, start = frame[pl.Series(np.argsort(shard, kind="stable").astype(np.uint32))], 0
        for pile, rows in zip(piles, np.bincount(shard, minlength=count).tolist(), strict=True):
            pile.held.append((kind, frame.slice(start, rows)))
            start += rows
        held += _bytes(frame)
        if held > budget:
            held = 0
            for pile in piles:
                pile.spill()
    for pile in piles:
        if pile.spilled:
            pile.spill()


def _bytes(frame: pl.DataFrame) -> float:
    """Polars's estimate leaves out the 16 bytes that refer to each text."""
    return frame.estimated_size() + 16 * len(frame) * frame.dtypes.count(pl.String())


def _gather(records: list[tuple[str, pl.DataFrame]]) -> Frames:
    return {
        kind: pl.concat([pl.DataFrame(schema=KEY), *(f for k, f in records if k == kind)], how="diagonal")
        for kind in KINDS
    }


def _records(tapes: list[Tape], cache: Path) -> Iterator[tuple[str, pl.DataFrame]]:
    same_loan = _aliases(tapes, cache)
    owner = _pairs(tapes, cache, "collateral_key")
    for index, tape in enumerate(tapes):

        def read(part: str, index: int = index, tape: Tape = tape) -> pl.DataFrame:
            ids = pl.col("loan_id")
            for renames in (owner if tape.role == "collateral" else {}, same_loan):
                ids = ids.replace(renames) if renames else ids
            frame = scan(cache, part).with_columns(ids, tape=pl.lit(index, pl.Int32))
            return frame.drop("alias", "collateral_key", strict=False).collect(engine="in-memory")

        if tape.role in ("originations", "snapshot"):
            for monthly, terms in zip(tape.parts["monthly"], tape.parts["terms"], strict=True):
                yield "loans", read(monthly).hstack(read(terms).drop(*KEY))
        elif tape.role != "unused":
            yield from ((tape.role, read(part)) for part in tape.parts["monthly"])
            yield from (("repeated_terms", read(part)) for part in tape.parts["terms"])


def _pairs(tapes: list[Tape], cache: Path, field: str) -> dict[str, str]:
    """Each other id that a loan gives in `field`, and the loan's own."""
    pairs: dict[str, str] = {}
    for frame in (scan(cache, part) for tape in tapes for part in tape.parts["terms"]):
        if field in frame.collect_schema():
            pairs |= (
                frame.filter(pl.col(field) != pl.col("loan_id"))
                .select(field, "loan_id")
                .collect()
                .iter_rows()
            )
    return pairs


def _aliases(tapes: list[Tape], cache: Path) -> dict[str, str]:
    """The first id of each loan that was renamed, or that some deliveries spell another way."""
    aliases = _respellings(tapes, cache) | _pairs(tapes, cache, "alias")
    for alias, target in aliases.items():
        seen = {alias}
        while target in aliases and target not in seen:
            seen.add(target)
            target = aliases[target]
        aliases[alias] = target
    return aliases


def _respellings(tapes: list[Tape], cache: Path) -> dict[str, str]:
    """Ids that differ between files only in leading zeros or letter case, and the fullest spelling of each."""
    frames = [
        scan(cache, part).select("loan_id", tape=pl.lit(index))
        for index, tape in enumerate(tapes)
        for part in tape.parts["terms"] or tape.parts["monthly"] * (tape.role == "collateral")
    ]
    if len(tapes) < 2 or not frames:
        return {}
    ids, loan = pl.concat(frames), pl.col("loan_id")
    if ids.filter(loan.str.contains(r"^0\d+$|[a-z]")).head(1).collect().is_empty():
        return {}
    bare = loan.str.to_uppercase().str.replace(r"^0+(\d+)$", "${1}").alias("bare")
    # Monthly tapes list every loan every month, so first narrow the ids to those with a second spelling.
    distinct = ids.select(loan).unique().collect(engine="streaming")
    suspects = distinct.filter(bare.is_duplicated())
    if suspects.is_empty():
        return {}
    spellings = (
        ids.join(suspects.lazy(), on="loan_id", how="semi")
        .unique()
        .group_by(bare)
        .agg(
            pl.col("loan_id").unique(),
            longest=loan.sort_by(-loan.str.len_bytes().cast(pl.Int64), loan).first(),
            # Two spellings in one file are two loans.
            apart=pl.col("tape").n_unique() == pl.len(),
        )
        .filter("apart", pl.col("loan_id").list.len() > 1)
        .explode("loan_id")
        .filter(pl.col("loan_id") != pl.col("longest"))
    )
    return dict(spellings.select("loan_id", "longest").collect().iter_rows())
