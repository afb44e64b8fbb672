"""What loans did: the Aalen-Johansen cumulative incidence of each event, from monthly counts."""

import numpy as np
import polars as pl

from rollrate.models.survival.aalen_johansen import AalenJohansen
from rollrate.models.survival.spells import EVENTS, NEW_FOR_MONTHS

FEWEST_LOANS = 20
_Z = 1.959964


def observed_incidence(spells: pl.DataFrame, horizon: int) -> pl.DataFrame:
    """A row for each event and age up to `horizon`, with a 95% interval.

    A loan is at risk only at the ages when it was watched, which allows for censoring and for late entry.
    The curves stop where the loans at risk stand for fewer than `FEWEST_LOANS` originations, so a book of
    seasoned loans has none.
    """

    def by_age(ages: pl.Series) -> np.ndarray:
        return np.bincount(ages.clip(upper_bound=horizon + 1).to_numpy(), minlength=horizon + 2)

    risk = np.cumsum(by_age(spells["entry"]) - by_age(spells["end"]))[:horizon]
    ages = np.arange(1, horizon + 1)
    counts = np.array([by_age(spells.filter(event=event)["end"])[ages] for event in EVENTS])
    # The first few loans to be reported must not speak for the book's first months.
    early = (ages <= NEW_FOR_MONTHS) & (risk < FEWEST_LOANS)
    estimate = AalenJohansen(risk, dict(zip(EVENTS, np.where(early, 0, counts), strict=True)))
    thin = ~early & (risk < FEWEST_LOANS * estimate.survival - 1e-9)
    known = int(thin.argmax()) if thin.any() else horizon
    curves = []
    for event, events in zip(EVENTS, counts, strict=True):
        incidence, margin = estimate.incidence(event), _Z * np.sqrt(estimate.variance(event))
        curve = {"age": ages, "at_risk": risk, "events": events, "observed": incidence}
        curve |= {"low": (incidence - margin).clip(0, 1), "high": (incidence + margin).clip(0, 1)}
        curves.append(pl.DataFrame(curve).with_columns(event=pl.lit(event)))
    return pl.concat(curve.head(known if known > NEW_FOR_MONTHS else 0) for curve in curves)
