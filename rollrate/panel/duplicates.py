"""Reduce lines that share a key to one: later deliveries win, duplicates go, and payments are merged."""

from collections.abc import Collection

import polars as pl

from rollrate.panel.audit import Audit
from rollrate.panel.rows import in_order

_CASH = ("paid", "principal_paid", "charged_off")
_FLOWS = (*_CASH, "interest_paid", "fees_paid", "recovered")


def one_line_each(
    lines: pl.DataFrame, key: list[str], audit: Audit, totals: Collection[str] = ()
) -> pl.DataFrame:
    """One line for each key, sorted by it. Flows are added, except those that are `totals` to date."""
    sort = in_order if key == ["loan_id", "month"] else lambda frame: frame.sort(key)
    lines = sort(lines)
    as_before = pl.all_horizontal(pl.col(name).eq_missing(pl.col(name).shift()) for name in key)
    shared = lines.select(as_before | as_before.shift(-1, fill_value=False)).to_series()
    if not shared.any():
        return lines
    values = [name for name in lines.columns if name not in ("tape", "line")]
    # A lender's tape may report a loan on several dates of a month, and only lines of one date are rivals.
    dated = [*key, "day"] if "day" in lines.columns else key
    rivals = lines.filter(shared).sort(*dated, "tape", "line").with_columns(content=pl.struct(values).hash())

    is_latest = pl.col("tape") == pl.col("tape").max().over(dated)
    earlier, rivals = rivals.filter(~is_latest), rivals.filter(is_latest)
    audit.apply("repeated", earlier.join(rivals, on="content", how="semi"))
    audit.apply("restated", earlier.join(rivals, on="content", how="anti"))

    is_first = pl.col("content").is_first_distinct()
    audit.reject("duplicate", rivals.filter(~is_first), harmless=True)
    rivals = rivals.filter(is_first).drop("content")

    flows = [name for name in _FLOWS if name in lines.columns and name not in totals]
    if flows:
        rivals = _merge_payments(rivals, dated, flows, audit)
    is_last = pl.struct(dated).is_last_distinct()
    audit.drop(rivals.filter(~is_last))
    rivals = rivals.filter(is_last)
    if dated != key:
        rivals = _merged(rivals.sort(dated), key, flows, "earlier_date", audit)
    return sort(pl.concat([lines.filter(~shared), rivals.select(lines.columns)]))


def _merge_payments(rivals: pl.DataFrame, key: list[str], flows: list[str], audit: Audit) -> pl.DataFrame:
    """Merge the lines that are one loan's payments. The amounts paid must explain their balances."""
    # Balances fall with each payment, which orders the rows even in a file that has been sorted otherwise.
    balances = [name for name in ("opening_balance", "balance") if name in rivals.columns]
    ordered = rivals.sort(
        *key, *balances, "line", descending=[False] * len(key) + [True] * len(balances) + [False]
    )
    chained = pl.lit(True)
    if "balance" in balances:
        cash = pl.sum_horizontal(0.02, *(pl.col(name).abs().sum() for name in _CASH if name in flows))
        chained = (pl.col("balance").max() - pl.col("balance").min() <= cash).over(key).fill_null(True)
    merged = _merged(ordered.filter(chained), key, flows, "several_payments", audit)
    return pl.concat([merged.select(rivals.columns), rivals.filter(~chained)])


def _merged(lines: pl.DataFrame, key: list[str], flows: list[str], rule: str, audit: Audit) -> pl.DataFrame:
    """Add the flows, and keep the first opening balance and the last of everything else."""
    audit.apply(rule, lines.filter(~pl.struct(key).is_last_distinct()))

    def merged(name: str) -> pl.Expr:
        value = pl.col(name)
        if name in flows:
            return pl.when(value.count() > 0).then(value.sum())
        if name == "charge_off_marked":
            return value.max()
        return value.first(ignore_nulls=True) if name == "opening_balance" else value.last(ignore_nulls=True)

    return lines.group_by(key, maintain_order=True).agg(merged(n) for n in lines.columns if n not in key)
