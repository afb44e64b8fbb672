"""Reduce lines that share a key to one: later deliveries win, duplicates go, and payments are merged."""

import polars as pl

from rollrate.panel.audit import Audit
from rollrate.panel.rows import in_order

_FLOWS = ("paid", "principal_paid", "interest_paid", "fees_paid", "charged_off")


def one_line_each(lines: pl.DataFrame, key: list[str], audit: Audit) -> pl.DataFrame:
    """One line for each key, sorted by it."""
    sort = in_order if key == ["loan_id", "month"] else lambda frame: frame.sort(key)
    lines = sort(lines)
    as_before = pl.all_horizontal(pl.col(name).eq_missing(pl.col(name).shift()) for name in key)
    shared = lines.select(as_before | as_before.shift(-1, fill_value=False)).to_series()
    if not shared.any():
        return lines
    values = [name for name in lines.columns if name not in ("tape", "line")]
    rivals = lines.filter(shared).sort(*key, "tape", "line").with_columns(content=pl.struct(values).hash())

    is_latest = pl.col("tape") == pl.col("tape").max().over(key)
    earlier, rivals = rivals.filter(~is_latest), rivals.filter(is_latest)
    audit.apply("repeated", earlier.join(rivals, on="content", how="semi"))
    audit.apply("restated", earlier.join(rivals, on="content", how="anti"))

    is_first = pl.col("content").is_first_distinct()
    audit.reject("duplicate", rivals.filter(~is_first), harmless=True)
    rivals = rivals.filter(is_first).drop("content")

    flows = [name for name in _FLOWS if name in lines.columns]
    if flows:
        rivals = _merge_payments(rivals, key, flows, audit)
    is_last = pl.struct(key).is_last_distinct()
    audit.reject("conflicting_rows", rivals.filter(~is_last))
    return sort(pl.concat([lines.filter(~shared), rivals.filter(is_last).select(lines.columns)]))


def _merge_payments(rivals: pl.DataFrame, key: list[str], flows: list[str], audit: Audit) -> pl.DataFrame:
    """Add the flows, and keep the first opening and the last closing balance."""
    # Balances fall with each payment, which orders the rows even in a file that has been sorted otherwise.
    balances = [name for name in ("opening_balance", "balance") if name in rivals.columns]
    rivals = rivals.sort(
        *key, *balances, "line", descending=[False] * len(key) + [True] * len(balances) + [False]
    )
    audit.apply("several_payments", rivals.filter(~pl.struct(key).is_last_distinct()))

    def merged(name: str) -> pl.Expr:
        value = pl.col(name)
        if name in flows:
            return pl.when(value.count() > 0).then(value.sum())
        if name == "charge_off_marked":
            return value.max()
        return value.first(ignore_nulls=True) if name == "opening_balance" else value.last(ignore_nulls=True)

    return rivals.group_by(key, maintain_order=True).agg(merged(n) for n in rivals.columns if n not in key)
