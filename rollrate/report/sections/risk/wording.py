"""Phrases that the risk sections share."""

from collections.abc import Collection

import polars as pl

from rollrate.basis import assumed_in

_NAMES = {"pd": "PD", "lgd": "LGD", "factors": "factor correlation", "weights": "scenario weights"}
_NAMES |= {"liquidations": "liquidation rate", "rolls": "some roll rates", "terms": "some loan terms"}
_NAMES |= {"responses": "response to the economy"}


def parameter_name(name: str) -> str:
    return _NAMES.get(name, name)


def parameter_rows(bases: pl.DataFrame) -> pl.DataFrame:
    """Each `parameter` under its name, with a line of its `source` for each product."""
    return bases.with_columns(
        pl.col("parameter").replace(_NAMES), pl.col("source").str.replace_all(" | ", "\n", literal=True)
    )


def assumed(frame: pl.DataFrame, among: Collection[str] | None = None) -> str:
    """Such as "Assumed: PD, LGD.", from a table's `assumed` column; or nothing."""
    names = [name for name in assumed_in(frame["assumed"]) if among is None or name in among]
    return f"Assumed: {', '.join(map(parameter_name, names))}." if names else ""


def marked(frame: pl.DataFrame, text: str = "") -> str:
    """A caption or finding, followed by what it assumes."""
    return f"{text} {assumed(frame)}".strip()


def spoken(column: str) -> pl.Expr:
    return pl.col(column).str.replace_all("_", " ")


def other_scenarios(frame: pl.DataFrame) -> list[str]:
    """These are dashed, so that the baseline shows through where they follow it."""
    return (
        frame.filter(pl.col("scenario") != "baseline")
        .select(spoken("scenario").unique())
        .to_series()
        .to_list()
    )
