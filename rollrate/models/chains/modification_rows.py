"""Find modifications in a shard of the panel: which moves they cause, and what they changed."""

import polars as pl

from rollrate.months import month_number
from rollrate.panel.rows import following, previous, so_far
from rollrate.panel.states import EXITS, LIVE

c = pl.col
COLUMNS = (
    "modified",
    "modification",
    "rate",
    "maturity_month",
    "deferred_balance",
    "instalment",
    "months_late",
)
"""What is needed from the panel, besides the columns for `with_next_state`."""
KINDS = ("principal", "rate", "term", "other")
"""A modification that changes several things has the first kind that applies."""

_TERMS = {
    "rate": c("rate"),
    "maturity": month_number("maturity_month"),
    "deferred": c("deferred_balance").fill_null(0),
}
_LEAST_FORGIVEN = 0.02


def _eased(before: dict[str, pl.Expr], after: dict[str, pl.Expr]) -> dict[str, pl.Expr]:
    """Which terms were eased, by more than a tape's rounding."""
    return {
        "rate_cut": (before["rate"] - after["rate"] > 0.00005).fill_null(False),
        "term_extended": (after["maturity"] - before["maturity"] > 1).fill_null(False),
        "principal_eased": (after["deferred"] - before["deferred"] > 1).fill_null(False),
    }


def with_status(rows: pl.DataFrame) -> pl.DataFrame:
    """Adds `status` to the rows of `with_next_state`: that of the move out of the row.

    Also adds `flagged`, on the row that reports a modification, and `early`, on the row before it if the
    change already shows there, as it may on Freddie Mac's tapes. Dropping that row's move from every
    modified loan would take ordinary rolls into arrears out of the comparison group.
    """
    late = c("state").replace_strict(LIVE, range(len(LIVE)), default=None)
    cured = (late < previous(late)) & ((late == 0) | (c("balance") > previous("balance")))
    changed = pl.any_horizontal(
        cured, *_eased({name: previous(term) for name, term in _TERMS.items()}, _TERMS).values()
    )
    flagged = c("modification") | (c("modified") & ~previous("modified"))
    rows = rows.with_columns(flagged=flagged.fill_null(False) & ~c("state").is_in(EXITS).fill_null(False))
    early = following("flagged") & (following("t") - c("t") == 1) & changed
    rows = rows.with_columns(early=early.fill_null(False))
    # A loan that is still late where it is flagged may have its arrears reset only at the next report.
    caused = following(c("flagged") | c("early")) | (c("flagged") & (late > 0))
    status = pl.when(caused).then(pl.lit("modifying")).when("modified").then(pl.lit("modified"))
    return rows.with_columns(status=status.otherwise(pl.lit("unmodified")))


def first_modifications(rows: pl.DataFrame, step: int) -> pl.DataFrame:
    """From the rows of `with_status`, each open loan's first modification, if the report before it was seen.

    The terms before it are compared with those a report after it, since a new rate often starts then.
    """

    def before(value: pl.Expr) -> pl.Expr:
        return pl.when(previous("early")).then(previous(previous(value))).otherwise(previous(value))

    def after(value: pl.Expr) -> pl.Expr:
        return pl.when(c("to_state").is_in(LIVE)).then(following(value)).otherwise(value)

    eased = _eased(*({name: when(term) for name, term in _TERMS.items()} for when in (before, after)))
    instalments = c("t") - before(c("t")) + before(c("months_late")).fill_null(0)
    owed = before(c("balance")) - instalments * before(c("instalment"))
    eased["principal_eased"] |= (c("balance") < (1 - _LEAST_FORGIVEN) * owed).fill_null(False)
    first = c("flagged") & (so_far(c("modified")) == 1) & (c("t") - previous("t") == step)
    kind = pl.coalesce(
        *(
            pl.when(flag).then(pl.lit(name))
            for flag, name in zip(("principal_eased", "rate_cut", "term_extended"), KINDS, strict=False)
        ),
        pl.lit(KINDS[-1]),
    )
    return (
        rows.select("loan_id", "month", "state", state_before=before(c("state")), **eased, chosen=first)
        .filter("chosen", c("state").is_in(LIVE))
        .select(pl.exclude("chosen"), kind=kind)
    )
