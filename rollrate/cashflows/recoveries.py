"""Recoveries arrive for years. Older charge-offs show how, and so what recent ones have still to bring in."""

from collections.abc import Sequence
from datetime import date

import numpy as np
import polars as pl

from rollrate.models.learning.model import Floats
from rollrate.months import months_between, shift_month
from rollrate.panel.tables import PRODUCT
from rollrate.products import LendingClass
from rollrate.settings import Settings
from rollrate.tables import Column, Table

c = pl.col

RECOVERY_CURVES = Table(
    "recovery_curves",
    "How charge-offs are recovered, for products whose tapes date their recoveries.",
    (PRODUCT, Column("months", "count", "Months since the liquidation.")),
    (
        Column(
            "recovered",
            "fraction",
            "Received in that month, over what was charged off on loans followed so long.",
        ),
        Column("cumulative", "fraction", "The same to date."),
    ),
)


def loss_includes_interest(lending: LendingClass, settings: Settings) -> bool:
    """Whether net losses hold lost interest. The agencies' and the European templates' do, and a ledger's do not."""
    given = settings.ecl.loss_includes_interest
    return settings.mapping is None and lending.secured_on_home if given is None else given


def with_ledger(liquidations: pl.DataFrame, charge_offs: pl.DataFrame, cut_off: date) -> pl.DataFrame:
    """Adds what was `charged_off`, the months that each has been `followed`, and its later `lags` and `amounts`."""
    entries = charge_offs.join(liquidations.select("loan_id", "exit_month"), on="loan_id")
    entries = entries.with_columns(lag=months_between("exit_month", "month")).sort("loan_id", "month")
    later = (c("lag") > 0) & (c("recovered") != 0)
    ledgers = entries.group_by("loan_id").agg(
        c("charged_off").sum(), lags=c("lag").filter(later), amounts=c("recovered").filter(later)
    )
    rows = liquidations.join(ledgers, on="loan_id", how="left", maintain_order="left")
    return rows.with_columns(
        c("charged_off").fill_null(0).clip(0), followed=months_between("exit_month", pl.lit(cut_off))
    )


def recovery_curve(rows: pl.DataFrame, least: int) -> Floats:
    """The share of a charge-off that is recovered in each month after it, as far as `least` loans were followed."""
    receipts = rows.filter(c("lags").list.len() > 0).select("lags", "amounts").explode("lags", "amounts")
    if receipts.is_empty():
        return np.zeros(1)
    followed = rows["followed"].to_numpy()
    loans, written_off = (
        np.bincount(followed, weights)[::-1].cumsum()[::-1]
        for weights in (None, rows["charged_off"].to_numpy())
    )
    received = np.bincount(receipts["lags"].to_numpy(), receipts["amounts"].to_numpy(), len(loans))
    curve = np.divide(
        received, written_off, out=np.zeros(len(loans)), where=(loans >= least) & (written_off > 0)
    )
    return curve[: np.flatnonzero(curve).max(initial=0) + 1]


def completed(rows: pl.DataFrame, curve: Floats) -> pl.DataFrame:
    """Adds the recoveries that are `to_come`, and takes them off each loan's `severity`."""
    to_come = (curve.sum() - curve.cumsum())[np.minimum(rows["followed"].to_numpy(), len(curve) - 1)]
    rows = rows.with_columns(to_come=c("charged_off") * pl.Series(to_come, dtype=pl.Float64))
    return rows.with_columns(severity=(c("net_loss") - c("to_come")) / c("exit_balance"))


def recovery_timing(rows: pl.DataFrame, curve: Floats) -> list[float]:
    """The share of all that is recovered which comes in each month. What is not charged off comes in at once."""
    later = float(rows["charged_off"].sum()) * curve.clip(0)
    total = rows.select((c("exit_balance") * (1 - c("severity"))).sum()).item()
    if not later.any() or total <= 0:
        return [1.0]
    later[0] = max(total - later.sum(), 0)
    return list((later / later.sum()).tolist())


def with_recoveries(flows: pl.DataFrame, timing: Sequence[float]) -> pl.DataFrame:
    """Adds `recovered` to monthly flows, and the months after them in which some of it still comes."""
    recovered = np.convolve((flows["defaulted"] - flows["loss"]).to_numpy(), timing)
    months = pl.DataFrame(
        {"month": [shift_month(flows["month"][0], ahead) for ahead in range(len(recovered))]}
    )
    rows = months.join(flows, on="month", how="left", maintain_order="left").fill_null(0)
    return rows.with_columns(recovered=pl.Series(recovered))
