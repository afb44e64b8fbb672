"""A lender's book as a core banking system exports it, with the mapping that reads it and its truth.

Each month has a trial balance, dated only in its title and name, with a total row. A loan is known by its account and
suffix, and simply vanishes once it closes. Charge-offs and recoveries are transactions in a file of their own.
"""

from pathlib import Path

import numpy as np
import polars as pl

from rollrate.synthetic import lender
from rollrate.synthetic.economy import MONTHS, calm_economy
from rollrate.synthetic.macro import write_fred, write_us_macro
from rollrate.synthetic.months import CUTOFF, first_day

c = pl.col

_SETTINGS = """
[tape]
rate_unit = "percent"
day_first = false

[mapping]
currency = "USD"
vanished = "closed"

[mapping.columns]
loan_id = ["Account", "Suffix"]
product = "Product"
origination_month = "Opened"
maturity_month = "Matures"
original_balance = "Original Amount"
max_balance = "Credit Limit"
balance = "Balance"
rate = "Rate"
instalment = "Payment"
next_due_date = "Next Due"
score = "Score"
rate_index = "Index"
margin = "Margin"
next_reset_month = "Next Rate Change"
reset_months = "Change Frequency"
periodic_cap = "Change Cap"
rate_ceiling = "Maximum Rate"

[events]
files = "Charge-offs*"

[events.columns]
loan_id = ["Account", "Suffix"]
date = "Date"
kind = "Transaction"
amount = "Amount"

[events.kind]
charge_off = ["Charge-off"]
recovery = ["Recovery"]
"""
_CODE = pl.lit(pl.Series([product.code for product in lender.PRODUCTS])).gather(c("product")).alias("Product")
_KEY = (
    (100_000 + c("number") // 3 * 7).alias("Account"),
    (c("number") % 3 + 1).cast(pl.String).str.zfill(2).alias("Suffix"),
)


def product_name(product: lender.Product) -> str:
    return product.code.lower().replace(" ", "_")


def write(tapes: Path, macro: Path, truth: Path, loans: int, seed: int, months: int) -> None:
    random, first = np.random.default_rng(seed), CUTOFF - months + 1
    products = (
        f'\n[products.{product_name(p)}]\nclass = "{p.lending}"\ncodes = ["{p.code}"]\n'
        for p in lender.PRODUCTS
    )
    with (tapes / "book.toml").open("a", newline="\n") as file:
        file.write(_SETTINGS + "".join(products))
    write_us_macro(macro, calm_economy())
    for series, spread in (("GS1", 0), ("MPRIME", 3)):
        write_fred(macro, series, 100 * lender.treasury(MONTHS) + spread, decimals=2)

    lost, prepaid = [], np.zeros(len(lender.PRODUCTS))
    for month, (live, charge_offs, early) in lender.history(
        lender.originate(random, loans, first), first, random
    ):
        _write_trial_balance(tapes, live, month)
        lost.append(charge_offs.with_columns(month=pl.lit(month, pl.Int64)))
        prepaid += early
    charge_offs = pl.concat(lost)
    recoveries = lender.recoveries(charge_offs, random)
    events = pl.concat(
        frame.with_columns(Transaction=pl.lit(kind))
        for frame, kind in ((charge_offs, "Charge-off"), (recoveries, "Recovery"))
    )
    events.sort("month", "number").select(
        _day(c("month"), 25).alias("Date"), *_KEY, _CODE, "Transaction", Amount="amount"
    ).write_csv(tapes / "Charge-offs and recoveries.csv", float_precision=2)

    def by_product(rows: pl.DataFrame, amount: str | None) -> np.ndarray:
        return np.bincount(
            rows["product"].to_numpy(), rows[amount].to_numpy() if amount else None, len(lender.PRODUCTS)
        )

    loss, error = lender.lifetime_losses(live, random)
    figures = {
        "product": [product_name(product) for product in lender.PRODUCTS],
        "balance": by_product(pl.DataFrame(vars(live)), "balance"),
        "prepaid": prepaid,
        "charge_offs": by_product(charge_offs, None),
        "net_loss": by_product(charge_offs, "amount") - by_product(recoveries, "amount"),
        "severity": [p.written_off * (1 - p.recovered) for p in lender.PRODUCTS],
        "payment_rate": [
            None if p.term else 1 - (1 - p.closing) * (1 - p.payment / 2) for p in lender.PRODUCTS
        ],
        "lifetime_loss": loss,
        "standard_error": error,
    }
    pl.DataFrame(figures).write_parquet(truth / "products.parquet")


def _day(month: pl.Expr, day: pl.Expr | int) -> pl.Expr:
    return (first_day(month) + pl.duration(days=day - 1)).dt.strftime("%m/%d/%Y")


def _write_trial_balance(tapes: Path, loans: lender.Loans, month: int) -> None:
    rows = pl.DataFrame(vars(loans) | {"term": loans.term}, nan_to_null=True).sort("number")
    is_line, floats = c("term") == 0, c("margin").is_not_null()
    adjustable, age = pl.when(floats & ~is_line), month - c("opened")
    day = 1 + c("number") % 3
    reset = c("opened") + pl.max_horizontal(
        lender.FIXED_MONTHS, (age // lender.RESET_MONTHS + 1) * lender.RESET_MONTHS
    )
    end = pl.select(first_day(pl.lit(month)).dt.month_end()).item()
    due = (
        pl.when(c("behind") > 0)
        .then(pl.lit(end) - pl.duration(days=30 * c("behind") + day))
        .otherwise(first_day(pl.lit(month + 1)) + pl.duration(days=day - 1))
    )
    columns = {
        "Opened": _day(c("opened"), day),
        "Matures": pl.when(~is_line).then(_day(c("opened") + c("term"), day)),
        "Original Amount": pl.when(~is_line).then("amount"),
        "Credit Limit": pl.when(is_line).then("amount"),
        "Balance": c("balance"),
        "Rate": 100 * c("rate"),
        "Payment": pl.when(is_line).then(0.02 * c("balance")).otherwise("instalment"),
        "Next Due": due.dt.strftime("%m/%d/%Y"),
        "Score": c("score").cast(pl.Int64),
        "Index": pl.when(floats).then(
            pl.when(is_line).then(pl.lit("WSJ Prime")).otherwise(pl.lit("1 Yr CMT"))
        ),
        "Margin": 100 * c("margin"),
        "Next Rate Change": adjustable.then(_day(reset, day)),
        "Change Frequency": pl.when(floats).then(pl.when(is_line).then(1).otherwise(lender.RESET_MONTHS)),
        "Change Cap": adjustable.then(100 * lender.PERIODIC_CAP),
        "Maximum Rate": adjustable.then(100 * (c("first_rate") + lender.LIFETIME_CAP)),
    }
    table = rows.select(*_KEY, _CODE, **columns)
    total = [f"{table['Balance'].sum():.2f}" if name == "Balance" else "" for name in table.columns[1:]]
    text = f"Loan Trial Balance\nAs of {end:%m/%d/%Y}\n\n{table.write_csv(float_precision=2)}"
    text += f"Grand Total,{','.join(total)}\n"
    (tapes / f"Trial Balance {end:%m-%d-%Y}.csv").write_bytes(text.encode())
