"""What happened to a loan in the 12 months after each row."""

from datetime import date

import polars as pl

from rollrate.months import shift_month
from rollrate.panel.rows import coming, following, numbered

HORIZON = 12

_DECIDES = {
    "dpd90": "default",
    "liquidated": "default",
    "prepaid": "prepaid",
    "matured": "performing",
    "removed": "none",
}
_AT_HORIZON = {"current": "performing", "dpd30": "arrears", "dpd60": "arrears"}


def label_rows(panel: pl.LazyFrame, cut_off: date) -> pl.DataFrame:
    """The outcome for each row less than 90 days late whose 12 months end by the cut-off."""
    c = pl.col
    rows = numbered(panel.select("loan_id", "month", "state").collect())
    rows = rows.with_columns(event=c("state").replace_strict(_DECIDES, default=None))
    at_horizon = rows.select(
        "loan", t=c("t") - HORIZON, standing=c("state").replace_strict(_AT_HORIZON, default=None)
    )
    event_month = following(coming(pl.when(c("event").is_not_null()).then("t")))
    return (
        rows.with_columns(decided=pl.when(event_month - c("t") <= HORIZON).then(following(coming("event"))))
        .filter(c("state").is_in(list(_AT_HORIZON)), c("month") <= shift_month(cut_off, -HORIZON))
        .join(at_horizon, on=["loan", "t"], how="left", maintain_order="left")
        .select("loan_id", "month", outcome=pl.coalesce("decided", "standing"))
        .filter(c("outcome") != "none")
    )
