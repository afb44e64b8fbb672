"""The book as it really is, for checking what a reader or a model makes of the tape."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from rollrate.synthetic.months import first_day
from rollrate.synthetic.process import Chunk
from rollrate.synthetic.states import PROBABILITIES, STATES


def recording_truth(folder: Path, chunks: Iterable[Chunk], loan_id: pl.Expr) -> Iterator[Chunk]:
    """Give each chunk its `loan_id` and pass it on. The truth files are whole once the last has passed."""
    with TemporaryDirectory(dir=folder) as scratch:
        for part, chunk in enumerate(chunks):
            named = Chunk(chunk.loans.with_columns(loan_id=loan_id), chunk.months)
            _loans(named).write_parquet(Path(scratch, f"loans-{part:06}"), compression="lz4")
            _months(named).write_parquet(Path(scratch, f"months-{part:06}"), compression="lz4")
            yield named
        for table in ("loans", "months"):
            parts = pl.scan_parquet(sorted(Path(scratch).glob(f"{table}-*")), glob=False)
            parts.sink_parquet(folder / f"{table}.parquet", row_group_size=100_000)


def _state_name(column: str) -> pl.Expr:
    return pl.lit(pl.Series(STATES)).gather(column).alias(column)


def _loans(chunk: Chunk) -> pl.DataFrame:
    columns = chunk.loans.columns
    origination_fields = columns[columns.index("cluster") : columns.index("exit_month")]
    modifications = chunk.months.filter(pl.col("month") == pl.col("modified_in")).select(
        "number", modification_month="month", modification_kind="kind"
    )
    loans = chunk.loans.join(modifications, on="number", how="left", maintain_order="left").select(
        "loan_id",
        *origination_fields,
        "modification_month",
        "modification_kind",
        "exit_month",
        _state_name("exit_state"),
        "exit_balance",
        "net_loss",
    )
    return loans.with_columns(
        first_day(pl.col(name)).alias(name) for name in loans.columns if name.endswith("_month")
    )


def _months(chunk: Chunk) -> pl.DataFrame:
    return (
        chunk.joined()
        .select(
            "loan_id",
            first_day(pl.col("month")).alias("month"),
            _state_name("state"),
            "balance",
            pl.col("current_rate").alias("rate"),
            "modified",
            "partial_prepayment",
            "incentive",
            "indexed_ltv",
            *PROBABILITIES,
        )
        .collect()
    )
