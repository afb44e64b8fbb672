"""Which of a lender's lines are the same loan, and what kind of loan it is."""

from itertools import pairwise

import polars as pl

from rollrate.panel.audit import Audit
from rollrate.panel.records import with_fields
from rollrate.panel.rows import numbered, previous
from rollrate.settings.mapping import Product
from rollrate.tables import Frames
from rollrate.tapes.deliveries import Tape

c = pl.col


def split_reused_ids(batch: Frames) -> Frames:
    """An id that closes or leaves, and comes back with a later origination date, is a new loan: "17 (2024-05)"."""
    terms = with_fields(batch["repeated_terms"], "origination_month").drop_nulls("origination_month")
    starts = terms.group_by("loan_id", "origination_month").agg(c("month").min())
    starts = starts.filter(c("origination_month") > c("month").min().over("loan_id"))
    if starts.is_empty():
        return batch
    rows = with_fields(batch["history"], "exit").join(starts, on="loan_id", how="semi")
    rows = numbered(rows.group_by("loan_id", "month").agg(c("exit").max()).sort("loan_id", "month"))
    rows = rows.with_columns(before=previous("month"), ended=previous(c("exit").is_not_null()))
    step = (c("t") - previous("t")).min().over("loan_id")
    afresh = rows.filter(c("ended") | (c("t") - previous("t") > step)).join(starts, on=["loan_id", "month"])
    renamed = afresh.filter(c("origination_month") >= c("before")).select(
        "loan_id",
        "month",
        new_id=pl.format("{} ({})", "loan_id", c("origination_month").dt.strftime("%Y-%m")),
    )

    def rename(lines: pl.DataFrame) -> pl.DataFrame:
        dated = lines.with_row_index("place").sort("month")
        dated = dated.join_asof(renamed.sort("month"), on="month", by="loan_id", check_sortedness=False)
        return (
            dated.sort("place").with_columns(loan_id=pl.coalesce("new_id", "loan_id")).select(lines.columns)
        )

    return batch | {kind: rename(batch[kind]) for kind in ("history", "repeated_terms", "events")}


def flag_shared_ids(batch: Frames, audit: Audit) -> None:
    """Ids that two files give, for the same month, to loans from different sellers or with different terms.

    With no terms to go by, the sign is a balance that differs by more than a correction usually would.
    """
    if not _overlap(audit.tapes) or "balance" not in batch["history"].columns:
        return
    starts = (c("loan_id") != c("loan_id").shift()) | (c("tape") != c("tape").shift())
    sources = batch["history"]["loan_id", "tape"].filter(starts.fill_null(True)).unique()
    if (in_several := sources.filter(c("loan_id").is_duplicated())).is_empty():
        return
    history = batch["history"].join(in_several, on="loan_id", how="semi")
    names = ("seller", "origination_month", "original_balance")
    differs = {name: c(name).drop_nulls().n_unique() > 1 for name in names}
    terms = (
        with_fields(batch["repeated_terms"], *names)
        .group_by("loan_id")
        .agg(**differs, described=c("origination_month").count() + c("original_balance").count() > 0)
    )
    key = [name for name in ("loan_id", "month", "day") if name in history.columns]
    months = history.group_by(key).agg(c("tape").n_unique(), low=c("balance").min(), high=c("balance").max())
    rivals = months.filter(c("tape") > 1, c("high") != c("low")).sort("month").unique("loan_id", keep="last")
    rivals = rivals.join(terms, on="loan_id", how="left")
    proved = (c("seller") | (c("origination_month") & c("original_balance"))).fill_null(False)
    far_apart = ~c("described").fill_null(False) & (c("low") > 0) & (c("high") > 1.25 * c("low"))
    audit.flag_each(rivals, {"shared_id": proved, "restated_far": far_apart & ~proved})


def _overlap(tapes: list[Tape]) -> bool:
    spans = sorted(
        (t.first_month, t.last_month) for t in tapes if t.role == "history" and t.first_month and t.last_month
    )
    return any(later[0] <= earlier[1] for earlier, later in pairwise(spans))


def lines_of_credit(batch: Frames, products: dict[str, Product]) -> list[str]:
    """Unless their product says otherwise: cards, home equity lines, and anything with a limit but no term."""
    names = ("product", "max_balance", "term", "original_maturity_month", "original_balance")
    terms = pl.concat([batch["loans"], batch["repeated_terms"]], how="diagonal")
    if not products and "max_balance" not in terms.columns:
        return []
    ends = with_fields(batch["history"], "maturity_month").group_by("loan_id").agg(c("maturity_month").max())
    loans = with_fields(terms, *names).group_by("loan_id").agg(c(*names).max())
    loans = ends.join(loans, on="loan_id", how="left")
    only = next(iter(products)) if len(products) == 1 else None
    classes = {name: product.lending_class for name, product in products.items()}
    stated = {name: product.revolving for name, product in products.items()}
    name = c("product").fill_null(pl.lit(only, pl.String))
    kind = name.replace_strict(classes, default=None, return_dtype=pl.String)
    has_limit, was_lent = (c(name).fill_null(0) > 0 for name in ("max_balance", "original_balance"))
    open_ended = (c("term").fill_null(0) <= 0) & pl.all_horizontal(
        c("original_maturity_month", "maturity_month").is_null()
    )
    revolves = (
        (kind == "card") | ((kind == "home_equity") & (has_limit | ~was_lent)) | (has_limit & open_ended)
    )
    revolves = name.replace_strict(stated, default=None, return_dtype=pl.Boolean).fill_null(revolves)
    return loans.filter(revolves)["loan_id"].to_list()
