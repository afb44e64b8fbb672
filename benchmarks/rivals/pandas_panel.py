"""Agency tapes to a clean panel, as an analyst would script it in pandas.

It reads with pandas's fastest engine, PyArrow, and has no loop over rows. It writes the same tables as the
Polars script beside it, and leaves out the same things.
"""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.rivals import agency_columns as guide


def clean(folder: Path, layout: str, out: Path) -> None:
    rows, terms = _freddie(folder) if layout == "freddie" else _fannie(folder)
    rows, rejects = _without_repeats(rows)
    rows = _schedule(_states(rows, terms))
    rows = rows.assign(month=_date(rows.t), maturity_month=_date(rows.maturity))
    loans = _loans(rows, terms)
    tables = {"panel": rows[list(guide.PANEL)], "loans": loans[list(guide.LOANS)]}
    for name, table in (tables | {"rejects": rejects, "flags": _flags(rows, loans)}).items():
        table.to_parquet(out / f"{name}.parquet", index=False, compression="zstd", compression_level=1)


def _read(folder: Path, pattern: str, columns: guide.Columns) -> pd.DataFrame:
    """Types are inferred, which is quicker than converting to them. So Fannie Mae's ids are numbers for now."""
    paths = sorted(folder.glob(pattern))
    frames: list[pd.DataFrame] = []
    for path in paths:
        wanted = [at - 1 for at, _ in columns.values()]
        frame = pd.read_csv(path, sep="|", header=None, usecols=wanted, engine="pyarrow")
        frame.columns = list(columns)
        for name in ("flag", "status"):
            if name in columns:
                frame[name] = _decoded(frame[name], name)
        frames.append(frame.assign(file=len(frames), line=np.arange(1, len(frame) + 1)))
    lines = pd.concat(frames, ignore_index=True)
    return lines.assign(file=pd.Categorical.from_codes(lines.file, [path.name for path in paths]))


def _decoded(column: pd.Series, name: str) -> Any:
    """The status as months late, and the modification flag as 2 for Y and 1 for P."""
    if pd.api.types.is_numeric_dtype(column):
        return column
    codes, found = column.factorize()
    meanings = guide.MONTHS_LATE if name == "status" else {"Y": 2, "P": 1}
    return np.array([*(meanings.get(code, np.nan) for code in found), np.nan])[codes]


def _date(number: pd.Series) -> Any:
    """Months are counted from year 0 until they are written."""
    months = np.append(np.arange("1970-01", "2200-01", dtype="datetime64[M]"), np.datetime64("NaT", "M"))
    return months.astype("datetime64[s]")[(number - 1970 * 12).fillna(-1).to_numpy(int)]


def _words(words: tuple[str, ...], codes: Any) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, words)


def _described(terms: pd.DataFrame) -> pd.DataFrame:
    return terms.assign(
        **{name: terms[name] / 100 for name in guide.PERCENTS},
        **{name: terms[name].map(words) for name, words in guide.WORDS.items()},
        first_time_buyer=terms.first_time_buyer.map({"Y": True, "N": False}).astype("boolean"),
    ).set_index("loan_id")


def _freddie(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    def months(column: pd.Series) -> pd.Series:
        return column // 100 * 12 + column % 100 - 1

    terms = _read(folder, "*orig*", guide.FREDDIE_ORIGINATION).drop_duplicates("loan_id", keep="last")
    terms = terms.drop(columns=["file", "line"]).assign(
        **{name: terms[name].mask(terms[name] == code) for name, code in guide.FREDDIE_MISSING.items()},
        first_payment=months(terms.first_payment),
        origination=months(terms.first_payment) - 1,
        original_maturity=months(terms.original_maturity),
    )
    lines = _read(folder, "*perf*", guide.FREDDIE_PERFORMANCE)
    modified, t = lines.flag > 0, months(lines.t)
    closing = lines[lines.code.notna() & lines.defect.isna()]
    worked = closing.exit_balance + closing.interest + closing[list(guide.FREDDIE_COSTS)].sum(axis=1)
    kept = [
        "loan_id",
        "file",
        "line",
        "code",
        "balance",
        "deferred_balance",
        "exit_balance",
        "published_loss",
    ]
    rows = lines[kept].assign(
        t=t,
        rate=lines.rate / 100,
        months_late=lines.status,
        maturity=t + lines.months_left,
        age=lines.age.mask(modified),
        mark=lines.flag == 2,
        modified=modified,
        rounded=(lines.age <= 6) & ~modified,
        net_loss=worked.fillna(closing.published_loss),
        net_costs=np.nan,
        unpaid=np.nan,
    )
    return rows, _described(terms)


def _fannie(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    def months(column: pd.Series) -> pd.Series:
        month = np.floor(column / 10_000)
        return (column - month * 10_000) * 12 + month - 1

    lines = _read(folder, "*.csv", guide.FANNIE)
    terms = lines.loc[~lines.loan_id.duplicated(), ["loan_id", *guide.FANNIE_TERMS]]
    terms = terms.assign(
        origination=months(terms.origination),
        first_payment=months(terms.first_payment),
        original_maturity=months(terms.first_payment) + terms.term - 1,
        insurance=terms.insurance.fillna(0),
        score=np.fmin(terms.score, terms.co_score),
    )
    sold = lines[lines.disposed.notna()]
    rows = lines[["loan_id", "file", "line", "code", "age", "exit_balance"]].assign(
        deferred_balance=lines.set_aside.add(lines.deferrals, fill_value=0),
        t=months(lines.t).astype(int),
        maturity=months(lines.maturity),
        balance=lines.balance.mask(lines.balance == 0),
        rate=lines.rate / 100,
        months_late=lines.status,
        mark=lines.flag == 2,
        modified=lines.flag == 2,
        rounded=False,
        net_loss=np.nan,
        published_loss=np.nan,
        net_costs=sold[list(guide.FANNIE_COSTS)].sum(axis=1) - sold[list(guide.FANNIE_PROCEEDS)].sum(axis=1),
        unpaid=months(sold.disposed) - months(sold.last_paid),
    )
    return rows, _described(terms)


def _without_repeats(rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The first line for each loan and month up to the exit, and the lines left out."""
    loan, ids = rows.loan_id.factorize(sort=True)
    rows = rows.assign(loan=loan, loan_id=pd.Categorical.from_codes(loan, ids), key=loan * 100_000 + rows.t)
    rows = rows.sort_values("key", kind="stable")
    repeated = rows.key == rows.key.shift()
    out = repeated | (rows.t > rows.t.where(rows.code.notna()).groupby(rows.loan).transform("min"))
    rejects = rows.loc[out, ["file", "line"]].assign(rule=np.where(repeated[out], "duplicate", "after_exit"))
    return rows[~out].reset_index(drop=True), rejects


def _annuity(rate: pd.Series, months: pd.Series) -> pd.Series:
    return (1 - (1 + rate / 12) ** -months) / (rate / 12)


def _states(rows: pd.DataFrame, terms: pd.DataFrame) -> pd.DataFrame:
    known = terms.reindex(rows.loan_id.cat.categories)
    for name in ("origination", "first_payment", "original_balance", "original_rate"):
        rows[name] = known[name].to_numpy()[rows.loan]
    rows["interest_only"] = (known.repayment == "interest_only").to_numpy()[rows.loan]
    rows["is_first"], rows["is_last"] = rows.loan != rows.loan.shift(), rows.loan != rows.loan.shift(-1)
    is_open = rows.code.isna()
    rows["months_late"] = rows.months_late.where(is_open)
    rows["behind"] = rows.months_late.fillna(0)
    reported = {
        "rate": rows.rate.mask(rows.rate == 0),
        "maturity": rows.maturity.where(is_open),
        "balance": rows.balance,
        "paid_to": (rows.t - rows.behind).where(rows.balance.notna()),
    }
    held = pd.DataFrame(reported).groupby(rows.loan).ffill()
    rows["rate"], rows["maturity"] = held.rate.fillna(rows.original_rate), held.maturity.fillna(rows.maturity)
    rows["modified"] = rows.modified.groupby(rows.loan).cummax()
    rows["modification"] = rows.mark & ~rows.mark.shift(fill_value=False) & ~rows.is_first

    exits = [is_open, rows.code.isin(guide.LIQUIDATED), rows.code != guide.PAID, rows.t >= rows.maturity]
    state = np.select(exits, [rows.months_late.clip(upper=3).fillna(-1).astype(int), 4, 5, 6], 7)
    rows["state"] = _words((*guide.LIVE_STATES, "liquidated", "removed", "matured", "prepaid"), state)
    masked = is_open & rows.balance.isna()
    basis = np.select([masked, is_open & rows.rounded], [1, 2], 0)
    rows["balance_basis"] = _words(("reported", "filled", "rounded"), basis)
    rows["paid_with_balance"] = (rows.code == guide.PAID) & (rows.balance > 0.025)

    gaps = rows[masked]
    paid_to = held.paid_to[masked].fillna(gaps.first_payment - 1)
    term = (gaps.maturity - paid_to).clip(lower=1)
    left = (term - (gaps.t - gaps.behind - paid_to).clip(lower=0)).clip(lower=0)
    share = (_annuity(gaps.rate, left) / _annuity(gaps.rate, term)).mask(gaps.interest_only, 1)
    rows.loc[masked, "balance"] = (held.balance[masked].fillna(gaps.original_balance) * share).round(2)
    rows["balance"] = rows.balance.where(is_open, 0)

    owed = rows.exit_balance.where(rows.exit_balance > 0, rows.balance.shift().mask(rows.is_first))
    rows["exit_balance"] = owed.mask(is_open)
    lost = rows[rows.state == "liquidated"]
    bearing = lost.exit_balance - lost.deferred_balance.fillna(0)
    interest = (lost.unpaid * (lost.rate - guide.SERVICING_FEE) / 12 * bearing).clip(lower=0).fillna(0)
    rows["net_loss"] = lost.net_loss.fillna(lost.exit_balance + interest + lost.net_costs)
    return rows


def _schedule(rows: pd.DataFrame) -> pd.DataFrame:
    first, rate, was_behind = rows.is_first, rows.rate, rows.behind.shift()
    bearing = rows.balance - rows.deferred_balance.fillna(0)
    begin = rows.balance.shift().where(~first & (rows.t.diff() == 1))
    new_terms = rows.modification | (rate != rate.shift().mask(first, rows.original_rate))
    new_terms |= ~first & (rows.maturity != rows.maturity.shift())
    resets = new_terms | (first & rows.modified)
    months = (rows.maturity - rows.t + rows.behind).clip(lower=1)
    months = months.where(resets, rows.maturity - rows.first_payment + 1)
    at = resets | first
    level = bearing.where(resets, rows.original_balance)[at] / _annuity(rate[at], months[at])
    interest = bearing * rate / 12
    instalment = level.reindex(rows.index).ffill().mask(rows.interest_only, interest).round(2)

    due = (instalment - interest).clip(lower=0).mask(rows.interest_only, 0)
    payments = (was_behind + 1 - rows.behind).clip(lower=0).mask(rows.t < rows.first_payment, 0)
    growth = rate.shift() / 12
    scheduled = np.minimum(due.shift() * ((1 + growth) ** payments - 1) / growth, begin).round(2)
    deferral = (rows.deferred_balance.fillna(0).diff() > 0) & ~rows.modification
    scheduled = scheduled.mask(deferral, np.minimum(scheduled, (begin - rows.balance).clip(lower=0)).round(2))
    scheduled = scheduled.mask(rows.state == "matured", begin).mask(
        rows.state.isin(["liquidated", "removed"]), 0
    )

    beyond, exact = begin - rows.balance - scheduled, rows.balance_basis == "reported"
    partial = rows.code.isna() & exact & exact.shift(fill_value=False) & ~rows.modification & (was_behind < 3)
    partial &= ~(new_terms & (was_behind > 0)) & (beyond > 0.01 * instalment.shift())
    return rows.assign(
        begin_balance=begin,
        instalment=instalment,
        scheduled_principal=scheduled.where(begin.notna()),
        prepaid=beyond.where(partial | (rows.state == "prepaid"), 0).round(2).where(begin.notna()),
    )


def _sample(loan_id: str) -> str:
    bucket = int(hashlib.md5(loan_id.encode()).hexdigest()[:8], 16) % 100
    return "train" if bucket < 65 else "validation" if bucket < 80 else "test"


def _loans(rows: pd.DataFrame, terms: pd.DataFrame) -> pd.DataFrame:
    """Also spells the rows' ids as text."""
    ids = rows.loan_id.cat.categories
    names = ids.astype(str).str.zfill(12)
    rows["loan_id"] = rows.loan_id.cat.rename_categories(names)
    ends = rows.loc[rows.is_last, ["loan_id", "month", "t", "code", "balance", "exit_balance", "net_loss"]]
    loans = pd.concat([ends.reset_index(drop=True), terms.reindex(ids).reset_index(drop=True)], axis=1)
    missed = (loans.t.max() - loans.t).clip(upper=2).mask(loans.code.notna(), 3)
    return loans.assign(
        **{
            f"{name}_month": _date(loans[name])
            for name in ("origination", "first_payment", "original_maturity")
        },
        state=rows.state.groupby(rows.loan).last(),
        first_month=rows.month[rows.is_first].to_numpy(),
        last_month=loans.month,
        exit_month=loans.month.where(loans.code.notna()),
        standing=_words(("live", "carried", "censored", "closed"), missed),
        sample=[_sample(name) for name in names.tolist()],
    )


def _flags(rows: pd.DataFrame, loans: pd.DataFrame) -> pd.DataFrame:
    is_open = rows.code.isna()
    row_rules = {
        "negative_balance": rows.balance < 0,
        "zero_balance": rows.is_last & is_open & (rows.balance == 0),
        "implausible_rate": (rows.rate > 1) | (rows.rate < 0.001),
        "paid_with_balance": rows.paid_with_balance,
        "age_mismatch": (is_open & rows.age.notna())
        & (rows.age != rows.t - rows.origination)
        & (rows.age != rows.t - rows.first_payment + 1),
        "gap": ~rows.is_first & (rows.t.diff() > 1),
        "no_origination": rows.is_first & rows.original_balance.isna(),
        "balance_filled": rows.balance_basis == "filled",
        "unknown_balance": rows.balance.isna(),
        "unknown_state": rows.state.isna(),
        "unknown_loss": (rows.state == "liquidated") & rows.net_loss.isna(),
        "loss_mismatch": (rows.net_loss - rows.published_loss).abs() > 1,
    }
    loan_rules = {standing: loans.standing == standing for standing in ("carried", "censored")}
    return pd.concat(
        table.loc[found, ["loan_id", "month"]].assign(rule=rule)
        for table, rules in ((rows, row_rules), (loans, loan_rules))
        for rule, found in rules.items()
    )
