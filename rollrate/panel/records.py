"""The parsed records of all tapes, with each loan under one id."""

import zlib
from collections.abc import Iterable, Iterator
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl

from rollrate.fields import FIELDS
from rollrate.months import months_between
from rollrate.notes import note
from rollrate.tapes.deliveries import Tape

KEY = {"loan_id": pl.String(), "month": pl.Date(), "line": pl.Int64(), "tape": pl.Int32()}
KINDS = ("history", "repeated_terms", "loans", "collateral", "events")
_GROUPED = r"(^|-)\d{1,3}([,. ]\d{3})+(-|$)"

Records = tuple[str, pl.DataFrame]
"""One of the `KINDS`, and some lines of it. `tape` is the place in `tapes`, so a higher one is a later delivery."""


def with_fields(frame: pl.DataFrame, *names: str) -> pl.DataFrame:
    """The frame, with NULL for each of these fields that no tape reported."""
    return frame.with_columns(pl.lit(None, FIELDS[n].dtype).alias(n) for n in names if n not in frame.columns)


def scan(cache: Path, part: str) -> pl.LazyFrame:
    return pl.scan_parquet(cache / part, glob=False, hive_partitioning=False)


def scan_fields(cache: Path, parts: Iterable[str], *names: str) -> pl.LazyFrame:
    """Some parts' `loan_id`, `month` and these fields, which are NULL where a part lacks them."""
    schema = {"loan_id": KEY["loan_id"], "month": KEY["month"]} | {name: FIELDS[name].dtype for name in names}
    frames = [pl.LazyFrame(schema=schema), *(scan(cache, part) for part in parts)]
    return pl.concat(frames, how="diagonal").select(list(schema))


def read_records(tapes: list[Tape], cache: Path) -> Iterator[Records]:
    same_loan = aliases(tapes, cache)
    owner = _pairs(tapes, cache, "collateral_key")
    repeats = _Repeats()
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
            for news in repeats.without(map(read, tape.parts["terms"]), tape.last_month):
                yield "repeated_terms", news


class _Repeats:
    """Monthly tapes give a loan's terms again every month, and only their first appearance can matter."""

    def __init__(self) -> None:
        self.hashes = np.empty(0, np.uint64)
        self.until: date | None = None

    def without(self, parts: Iterable[pl.DataFrame], last_month: date | None) -> Iterator[pl.DataFrame]:
        """A tape's terms, less those that the tape before gave for an earlier month."""
        hashes = []
        for terms in parts:
            values = terms.drop("month", "line", "tape")
            hashes.append(values.hash_rows(zlib.crc32(str(values.columns).encode())).to_numpy())
            if len(self.hashes) and self.until:
                seen = self.hashes.take(self.hashes.searchsorted(hashes[-1]), mode="clip") == hashes[-1]
                terms = terms.filter(~(pl.Series(seen) & (terms["month"] > self.until)))
            yield terms
        if hashes:
            self.hashes, self.until = np.sort(np.concatenate(hashes)), last_month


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


def aliases(tapes: list[Tape], cache: Path) -> dict[str, str]:
    """The first id of each loan that was renamed, or that some deliveries spell another way."""
    aliases = _respellings(tapes, cache) | _pairs(tapes, cache, "alias")
    aliases |= _renumberings(tapes, cache, aliases)
    for alias, target in aliases.items():
        seen = {alias}
        while target in aliases and target not in seen:
            seen.add(target)
            target = aliases[target]
        aliases[alias] = target
    return aliases


def _renumberings(tapes: list[Tape], cache: Path, known: dict[str, str]) -> dict[str, str]:
    """New ids of a lender's loans: an old loan turns up just as the one loan with its terms and balance leaves."""
    c, same = pl.col, ["origination_month", "original_balance"]

    def read(kind: str, *fields: str) -> pl.LazyFrame:
        parts = [part for tape in tapes if tape.own and tape.role == "history" for part in tape.parts[kind]]
        return scan_fields(cache, parts, *fields).with_columns(c("loan_id").replace(known))

    loans = read("terms", *same).drop_nulls().group_by("loan_id").agg(c(*same, "month").min()).collect()
    old = loans.filter(months_between("origination_month", "month") > 1, c("month") > c("month").min())
    twins = loans.join(old, on=same, how="semi").filter(pl.len().over(same) == 2)
    if twins.is_empty():
        return {}
    rows = (
        read("monthly", "balance", "exit")
        .join(twins.lazy(), on="loan_id", how="semi")
        .collect()
        .sort("month")
    )
    spans = rows.group_by("loan_id").agg(
        c("month", "balance").first().name.prefix("first_"), c("month", "balance", "exit").last()
    )
    spans = spans.join(twins.drop("month"), on="loan_id")
    pairs = spans.join(spans, on=same, suffix="_new").filter(
        c("exit").is_null(),
        months_between("month", "first_month_new") == 1,
        (c("first_balance_new") / c("balance")).is_between(0.8, 1.0),
    )
    if len(pairs):
        new, before = pairs.sort("loan_id")["loan_id_new", "loan_id"].row(0)
        note(
            "assumed",
            f"Ids that appear just as a loan with the same terms leaves are taken for that loan: {len(pairs):,}, "
            f"such as {new} for {before}. If an id is mistyped, mend it.",
        )
    return dict(pairs["loan_id_new", "loan_id"].rows())


def _respellings(tapes: list[Tape], cache: Path) -> dict[str, str]:
    """Ids whose parts differ between files only in leading zeros, case or thousands marks, and the best spelling."""
    frames = [
        scan(cache, part).select("loan_id", tape=pl.lit(index))
        for index, tape in enumerate(tapes)
        for part in tape.parts["terms"] or tape.parts["monthly"] * (tape.role in ("collateral", "events"))
    ]
    if len(tapes) < 2 or not frames:
        return {}
    ids, loan = pl.concat(frames), pl.col("loan_id")
    if ids.filter(loan.str.contains(rf"(^|-)0\d+(-|$)|[a-z]|{_GROUPED}")).head(1).collect().is_empty():
        return {}
    grouped = loan.str.contains(_GROUPED)
    part = pl.element()
    ungrouped = pl.when(part.str.contains(_GROUPED)).then(part.str.replace_all(r"\D", "")).otherwise(part)
    parts = loan.str.to_uppercase().str.split("-").list.eval(ungrouped.str.replace(r"^0+(\d+)$", "${1}"))
    bare = parts.list.join("-").alias("bare")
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
            best=loan.sort_by(grouped, -loan.str.len_bytes().cast(pl.Int64), loan).first(),
            # Two spellings in one file are two loans.
            apart=pl.col("tape").n_unique() == pl.len(),
        )
        .filter("apart", pl.col("loan_id").list.len() > 1)
        .explode("loan_id")
        .filter(pl.col("loan_id") != pl.col("best"))
    )
    return dict(spellings.select("loan_id", "best").collect().iter_rows())
