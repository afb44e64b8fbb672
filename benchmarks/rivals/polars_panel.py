"""Agency tapes to a clean panel, as an analyst would script it in Polars.

It writes `panel`, `loans`, `rejects` and `flags`, with every column that these tapes fill. It knows its two
layouts in advance and holds the whole book in memory. It leaves out what rollrate does for odd files
(recognising layouts and spellings, rejecting unreadable lines, telling restatements and conflicts from
duplicates, reconciling line counts), the hashes and the parse cache, `loan_terms`, the check that origination
fields do not change, and losses that a row after the exit updates.
"""

import hashlib
from pathlib import Path

import polars as pl

from benchmarks.rivals import agency_columns as guide

c = pl.col
_TYPES = {"text": pl.String, "whole": pl.Int32, "real": pl.Float64}


def clean(folder: Path, layout: str, out: Path) -> None:
    rows, terms = _freddie(folder) if layout == "freddie" else _fannie(folder)
    rows, rejects = _without_repeats(rows)
    rows = _schedule(_states(rows, terms)).collect()
    loans = _loans(rows, terms)
    panel = rows.with_columns(month=_date(c("t")), maturity_month=_date(c("maturity"))).select(guide.PANEL)
    tables = {
        "panel": panel,
        "loans": loans.select(guide.LOANS),
        "rejects": rejects,
        "flags": _flags(rows, loans),
    }
    for name, table in tables.items():
        table.write_parquet(out / f"{name}.parquet", compression_level=1)


def _read(folder: Path, pattern: str, columns: guide.Columns, width: int) -> pl.LazyFrame:
    named = {at: (name, _TYPES[kind]) for name, (at, kind) in columns.items()}
    schema = dict(named.get(at, (str(at), pl.String)) for at in range(1, width + 1))
    return pl.concat(
        pl.scan_csv(path, separator="|", has_header=False, schema=schema, quote_char=None)
        .with_row_index("line", 1)
        .select(*columns, "line", file=pl.lit(path.name))
        for path in sorted(folder.glob(pattern))
    )


def _date(number: pl.Expr) -> pl.Expr:
    """Months are counted from year 0 until they are written."""
    months = pl.date_range(pl.date(1970, 1, 1), pl.date(2199, 12, 1), "1mo", eager=True)
    return pl.lit(months).gather(number - 1970 * 12)


def _described(terms: pl.LazyFrame) -> pl.DataFrame:
    return terms.with_columns(
        c(guide.PERCENTS) / 100,
        *(c(name).replace_strict(words, default=None) for name, words in guide.WORDS.items()),
        c("first_time_buyer").replace_strict({"Y": True, "N": False}, default=None),
    ).collect()


def _freddie(folder: Path) -> tuple[pl.DataFrame, pl.DataFrame]:
    def months(*names: str) -> pl.Expr:
        return c(names) // 100 * 12 + c(names) % 100 - 1

    terms = _read(folder, "*orig*", guide.FREDDIE_ORIGINATION, 31).drop("file", "line")
    terms = terms.unique("loan_id", keep="last").with_columns(
        months("first_payment", "original_maturity"),
        *(c(name).replace(code, None) for name, code in guide.FREDDIE_MISSING.items()),
    )
    modified, disclosed = c("flag").is_in(["Y", "P"]).fill_null(False), c("defect").is_null()
    worked = c("exit_balance") + c("interest") + pl.sum_horizontal(*guide.FREDDIE_COSTS)
    rows = _read(folder, "*perf*", guide.FREDDIE_PERFORMANCE, 35).select(
        *("loan_id", "file", "line", "code", "balance", "deferred_balance", "exit_balance", "published_loss"),
        months("t"),
        rate=c("rate") / 100,
        months_late=c("status").replace_strict(guide.MONTHS_LATE, default=None),
        maturity=months("t") + c("months_left"),
        age=pl.when(~modified).then("age"),
        mark=c("flag").eq_missing("Y"),
        modified=modified,
        rounded=(c("age") <= 6) & ~modified,
        net_loss=pl.when(disclosed).then(pl.coalesce(worked, "published_loss")),
        net_costs=pl.lit(None, pl.Float64),
        unpaid=pl.lit(None, pl.Int32),
    )
    return rows.collect(), _described(terms.with_columns(origination=c("first_payment") - 1))


def _fannie(folder: Path) -> tuple[pl.DataFrame, pl.DataFrame]:
    def months(*names: str) -> pl.Expr:
        return c(names) % 10_000 * 12 + c(names) // 10_000 - 1

    lines = _read(folder, "*.csv", guide.FANNIE, 108).collect()
    terms = lines.lazy().filter(c("loan_id").is_first_distinct()).select("loan_id", *guide.FANNIE_TERMS)
    terms = terms.with_columns(
        months("origination", "first_payment"),
        c("insurance").fill_null(0),
        score=pl.min_horizontal("score", "co_score"),
    ).with_columns(original_maturity=c("first_payment") + c("term") - 1)
    rows = lines.lazy().select(
        *("loan_id", "file", "line", "code", "age", "exit_balance"),
        months("t", "maturity"),
        deferred_balance=pl.coalesce(c("set_aside") + c("deferrals"), "set_aside", "deferrals"),
        balance=pl.when(c("balance") != 0).then("balance"),
        rate=c("rate") / 100,
        months_late=c("status").replace_strict(guide.MONTHS_LATE, default=None),
        mark=c("flag").eq_missing("Y"),
        modified=c("flag").eq_missing("Y"),
        rounded=False,
        net_loss=pl.lit(None, pl.Float64),
        published_loss=pl.lit(None, pl.Float64),
        net_costs=pl.when(c("disposed").is_not_null()).then(
            pl.sum_horizontal(*guide.FANNIE_COSTS) - pl.sum_horizontal(*guide.FANNIE_PROCEEDS)
        ),
        unpaid=months("disposed") - months("last_paid"),
    )
    return rows.collect(), _described(terms)


def _without_repeats(rows: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The first line for each loan and month up to the exit, and the lines left out."""
    rows = rows.sort("loan_id", "t", maintain_order=True).with_columns(loan=c("loan_id").rle_id())
    repeated = (c("loan") == c("loan").shift()) & (c("t") == c("t").shift())
    exit_month = pl.when(c("code").is_not_null()).then("t").min().over("loan")
    rule = pl.when(repeated).then(pl.lit("duplicate")).when(c("t") > exit_month).then(pl.lit("after_exit"))
    rows = rows.with_columns(rule=rule)
    return rows.filter(c("rule").is_null()), rows.select("file", "line", "rule").drop_nulls()


def _before(value: pl.Expr) -> pl.Expr:
    return pl.when(~c("first")).then(value.shift())


def _held(value: pl.Expr) -> pl.Expr:
    return value.forward_fill().over("loan")


def _annuity(rate: pl.Expr, months: pl.Expr) -> pl.Expr:
    return (1 - (1 + rate / 12).pow(-months)) / (rate / 12)


def _states(rows: pl.DataFrame, terms: pl.DataFrame) -> pl.LazyFrame:
    needed = ("loan_id", "origination", "first_payment", "original_balance", "original_rate", "repayment")
    is_open, behind = c("code").is_null(), c("months_late").fill_null(0)
    joined = rows.lazy().join(terms.lazy().select(needed), on="loan_id", how="left", maintain_order="left")
    joined = joined.with_columns(
        first=c("loan").ne_missing(c("loan").shift()), last=c("loan").ne_missing(c("loan").shift(-1))
    ).with_columns(
        rate=_held(pl.when(c("rate") != 0).then("rate")).fill_null(c("original_rate")),
        maturity=_held(pl.when(is_open).then("maturity")).fill_null(c("maturity")),
        modified=c("modified").cum_max().over("loan"),
        modification=c("mark") & ~_before(c("mark")).fill_null(True),
        months_late=pl.when(is_open).then("months_late"),
        start=_held(c("balance")).fill_null(c("original_balance")),
        paid_to=_held(pl.when(c("balance").is_not_null()).then(c("t") - behind)).fill_null(
            c("first_payment") - 1
        ),
    )
    term = (c("maturity") - c("paid_to")).clip(1)
    left = (term - (c("t") - behind - c("paid_to")).clip(0)).clip(0)
    amortised = _annuity(c("rate"), left) / _annuity(c("rate"), term)
    share = pl.when(c("repayment") == "interest_only").then(1).otherwise(amortised)
    joined = joined.with_columns(
        state=pl.when(is_open)
        .then(pl.lit(pl.Series(guide.LIVE_STATES)).gather(c("months_late").clip(0, 3)))
        .when(c("code").is_in(guide.LIQUIDATED))
        .then(pl.lit("liquidated"))
        .when(c("code") != guide.PAID)
        .then(pl.lit("removed"))
        .when(c("t") >= c("maturity"))
        .then(pl.lit("matured"))
        .otherwise(pl.lit("prepaid")),
        balance_basis=pl.when(is_open & c("balance").is_null())
        .then(pl.lit("filled"))
        .when(is_open & c("rounded"))
        .then(pl.lit("rounded"))
        .otherwise(pl.lit("reported")),
        paid_with_balance=(c("code") == guide.PAID) & (c("balance") > 0.025),
        balance=pl.when(is_open).then(c("balance").fill_null((c("start") * share).round(2))).otherwise(0.0),
    )
    owed = pl.when(c("exit_balance") > 0).then("exit_balance").otherwise(_before(c("balance")))
    bearing = owed - c("deferred_balance").fill_null(0)
    lost_interest = (c("unpaid") * (c("rate") - guide.SERVICING_FEE) / 12 * bearing).clip(0).fill_null(0)
    loss = pl.coalesce("net_loss", owed + lost_interest + c("net_costs"))
    return joined.with_columns(
        exit_balance=pl.when(~is_open).then(owed), net_loss=pl.when(c("state") == "liquidated").then(loss)
    )


def _schedule(rows: pl.LazyFrame) -> pl.LazyFrame:
    rows = rows.with_columns(
        behind=c("months_late").fill_null(0),
        bearing=c("balance") - c("deferred_balance").fill_null(0),
        begin_balance=pl.when(c("t") - _before(c("t")) == 1).then(c("balance").shift()),
        new_terms=c("modification")
        | (c("rate") != _before(c("rate")).fill_null(c("original_rate")))
        | (c("maturity") != _before(c("maturity"))).fill_null(False),
    )
    resets = c("new_terms") | (c("first") & c("modified"))
    left = (c("maturity") - c("t") + c("behind")).clip(1)
    months = pl.when(resets).then(left).when("first").then(c("maturity") - c("first_payment") + 1)
    level = pl.when(resets).then("bearing").otherwise("original_balance") / _annuity(c("rate"), months)
    interest, interest_only = c("bearing") * c("rate") / 12, c("repayment") == "interest_only"
    rows = rows.with_columns(level=level).with_columns(
        instalment=pl.when(interest_only).then(interest).otherwise(_held(c("level"))).round(2),
        payments=pl.when(c("t") < c("first_payment"))
        .then(0)
        .otherwise((_before(c("behind")) + 1 - c("behind")).clip(0)),
    )
    due = pl.when(interest_only).then(0.0).otherwise((c("instalment") - interest).clip(0))
    growth = c("rate").shift() / 12
    scheduled = due.shift() * ((1 + growth).pow(c("payments")) - 1) / growth
    begin, deferred = c("begin_balance"), c("deferred_balance").fill_null(0)
    deferral = (deferred > deferred.shift()) & ~c("modification")
    scheduled = (
        pl.when(deferral).then(scheduled.clip(None, (begin - c("balance")).clip(0))).otherwise(scheduled)
    )
    rows = rows.with_columns(
        scheduled_principal=pl.when(begin.is_null() | (c("state") == "matured"))
        .then(begin)
        .when(c("state").is_in(["liquidated", "removed"]))
        .then(0.0)
        .otherwise(scheduled.clip(upper_bound=begin).round(2))
    )
    beyond = begin - c("balance") - c("scheduled_principal")
    exact, was_behind = c("balance_basis") == "reported", c("behind").shift()
    partial = c("code").is_null() & exact & exact.shift() & ~c("modification") & (was_behind < 3)
    partial &= ~(c("new_terms") & (was_behind > 0)) & (beyond > 0.01 * c("instalment").shift())
    paid = pl.when(partial | (c("state") == "prepaid")).then(beyond).otherwise(0.0)
    return rows.with_columns(prepaid=pl.when(begin.is_not_null()).then(paid.round(2)))


def _sample(loan_id: str) -> str:
    bucket = int(hashlib.md5(loan_id.encode()).hexdigest()[:8], 16) % 100
    return "train" if bucket < 65 else "validation" if bucket < 80 else "test"


def _loans(rows: pl.DataFrame, terms: pl.DataFrame) -> pl.DataFrame:
    ends = rows.select(
        c("loan_id", "t", "code", "balance", "exit_balance", "net_loss").filter("last"),
        _held(c("state")).filter("last"),
        start=c("t").filter("first"),
    )
    missed = c("t").max() - c("t")
    return ends.join(terms, on="loan_id", how="left", maintain_order="left").with_columns(
        *(
            _date(c(name)).alias(f"{name}_month")
            for name in ("origination", "first_payment", "original_maturity")
        ),
        first_month=_date(c("start")),
        last_month=_date(c("t")),
        exit_month=pl.when(c("code").is_not_null()).then(_date(c("t"))),
        standing=pl.when(c("code").is_not_null())
        .then(pl.lit("closed"))
        .otherwise(pl.lit(pl.Series(["live", "carried", "censored"])).gather(missed.clip(0, 2))),
        sample=pl.Series([_sample(loan_id) for loan_id in ends["loan_id"]]),
    )


def _flags(rows: pl.DataFrame, loans: pl.DataFrame) -> pl.DataFrame:
    is_open = c("code").is_null()
    row_rules = {
        "negative_balance": c("balance") < 0,
        "zero_balance": c("last") & is_open & (c("balance") == 0),
        "implausible_rate": (c("rate") > 1) | (c("rate") < 0.001),
        "paid_with_balance": c("paid_with_balance"),
        "age_mismatch": is_open
        & (c("age") != c("t") - c("origination"))
        & (c("age") != c("t") - c("first_payment") + 1),
        "gap": c("t") - _before(c("t")) > 1,
        "no_origination": c("first") & c("original_balance").is_null(),
        "balance_filled": c("balance_basis") == "filled",
        "unknown_balance": c("balance").is_null(),
        "unknown_state": c("state").is_null(),
        "unknown_loss": (c("state") == "liquidated") & c("net_loss").is_null(),
        "loss_mismatch": (c("net_loss") - c("published_loss")).abs() > 1,
    }
    loan_rules = {standing: c("standing") == standing for standing in ("carried", "censored")}
    return pl.concat(
        table.lazy().filter(found).select("loan_id", month=_date(c("t")), rule=pl.lit(rule))
        for table, rules in ((rows, row_rules), (loans, loan_rules))
        for rule, found in rules.items()
    ).collect()
