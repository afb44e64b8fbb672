"""A forecasting task: its labelled rows, its models, and how their predictions are judged."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import polars as pl

from rollrate.errors import TooLittleData, require
from rollrate.models.learning.draws import SCORED_ROWS, Draw, draw_rows
from rollrate.models.learning.measures import area, auc, dense_ranks, weighted_bins
from rollrate.models.learning.model import Floats, Model
from rollrate.models.learning.resample import Resampler
from rollrate.months import shift_month
from rollrate.panel.panel import Facts
from rollrate.products import LendingClass
from rollrate.settings import Settings
from rollrate.tables import EXTRA

c = pl.col
T = TypeVar("T")
# An outcome that a model calls impossible costs as much as one that it gave this chance.
LEAST_PROBABILITY = 1e-6


@dataclass(frozen=True)
class Split:
    """All that a fit may see. Rows have `state`, `outcome`, `weight` and the `fields`."""

    train: pl.DataFrame
    validation: pl.DataFrame
    fields: list[str]
    settings: Settings
    lending: LendingClass
    classes: Mapping[str, LendingClass] = field(default_factory=dict)
    """Each product's class."""
    borrowed: Floats | None = None
    """For the rows of one product among several, the counts by state and outcome that it takes from its peers."""

    @cached_property
    def _made(self) -> dict[Any, Any]:
        return {}

    def once(self, make: Callable[["Split"], T]) -> T:
        """What a function makes of this split. Several models that rest on one fit then share it."""
        if make not in self._made:
            self._made[make] = make(self)
        return self._made[make]

    def require_events(self, event: pl.Expr, what: str) -> None:
        """Loans are counted and not rows, since one loan's months say much the same."""
        needed = self.settings.models.min_events
        for rows, count, sample in (
            (self.train, needed, "training"),
            (self.validation, needed // 5, "validation"),
        ):
            require(rows.filter(event)["loan_id"].n_unique(), count, f"{sample} loans {what}")


Fitter = Callable[[Split], Model]


class Task(ABC):
    """What is forecast, with the rows of one book to learn it from."""

    name: str
    title: str
    """What a reader calls it."""
    outcomes: tuple[str, ...]
    horizon: int
    """Months after a row's own at which its outcome is known."""
    watched: tuple[str, ...]
    """The outcomes whose actual over expected decides calibration."""
    charted: tuple[str, ...]
    """The fields along which forecasts are set against outcomes."""
    unit = "loan_id"
    """The column that samples are drawn by, and that is resampled for intervals."""
    strata: tuple[str, ...] = ("state", "outcome")
    """Rows are thinned evenly within each combination of these."""
    scored: tuple[str, ...] = ("outcome",)
    """The columns that `metrics` reads."""
    loss_name = "log_loss"
    fitters: Mapping[str, Fitter]
    """By name, from the simplest up."""
    origins: tuple[float, ...] = (0.8,)
    """The shares of the labelled rows after which models are fitted and tried. The last is the out-of-time cut."""

    def __init__(
        self, facts: Facts, settings: Settings, classes: Mapping[str, LendingClass] | None = None
    ) -> None:
        self.facts, self.settings, self.classes = facts, settings, classes or {}

    @abstractmethod
    def labelled(self) -> Iterator[pl.LazyFrame]:
        """Shards of rows with the unit, `month`, `sample`, the strata, the outcome and the fields."""

    @abstractmethod
    def latest(self) -> pl.LazyFrame:
        """The rows that there is no outcome for yet."""

    @abstractmethod
    def candidates(self) -> list[str]:
        """The fields that models may use, besides the book's own."""

    def method(self) -> str:
        """What its models are held to, besides their rows. One that was fitted under another is replaced."""
        return ""

    def fields(self, rows: pl.DataFrame) -> list[str]:
        extras = [name for name in rows.columns if name.startswith(EXTRA)]
        return [name for name in (*self.candidates(), *extras) if name not in self.settings.models.exclude]

    def actuals(self, rows: pl.DataFrame) -> Floats:
        """What happened, in the shape of the predictions."""
        return np.eye(len(self.outcomes))[rows["outcome"].to_numpy()]

    def losses(self, rows: pl.DataFrame, predicted: Floats) -> Floats:
        """Each row's loss. The weighted mean chooses between models."""
        return log_losses(rows, predicted)

    def metrics(
        self, rows: pl.DataFrame, predicted: Floats, draws: Resampler, outcomes: Sequence[str]
    ) -> dict[str, Floats]:
        """Scores other than the loss, each under every one of the draws."""
        actual = self.actuals(rows)
        found = {"brier": draws.ratio(((actual - predicted) ** 2).sum(axis=1))}
        for outcome in outcomes:
            y, p = actual[:, self.outcomes.index(outcome)], predicted[:, self.outcomes.index(outcome)]
            if y.any():
                found[f"actual_over_expected_{outcome}"] = draws.ratio(y, p)
                # The interval comes from binned scores, and is moved to lie about the exact value.
                ranks = dense_ranks(p)
                bins = weighted_bins(ranks, draws.weights, 100)
                binned = area(draws.by_bin(y, bins), draws.by_bin(1 - y, bins))
                found[f"auc_{outcome}"] = (binned - binned[0] + auc(y, ranks, draws.weights)).clip(0, 1)
        return found

    def judged(self, rows: pl.DataFrame) -> pl.DataFrame:
        """The rows that models are compared on. A rebuilt book's late states come from the outcome."""
        return rows.filter(state="current") if self.facts.reconstructed and "state" in rows.columns else rows

    def draw(self, where: pl.Expr, most: int = SCORED_ROWS) -> pl.DataFrame:
        """About `most` rows at the most. The commonest strata are thinned, and `weight` undoes it."""
        return self.draws([Draw(where, most)])[0]

    def draws(self, wanted: Sequence[Draw]) -> list[pl.DataFrame]:
        """Several draws, for the price of reading the book for one."""
        return draw_rows(self.labelled, self.unit, self.strata, wanted)

    def most_rows(self) -> int:
        return self.settings.models.max_rows

    def split(self, until: date | None = None) -> Split:
        """The training and validation rows whose outcome was known by the month `until`."""
        return self.checked(self.splits([until])[0])

    def splits(self, months: Sequence[date | None]) -> list[Split]:
        """The split at each month, not yet `checked`."""
        known = [
            c("month") <= shift_month(until, -self.horizon) if until else pl.lit(True) for until in months
        ]
        sizes = {"train": self.most_rows(), "validation": self.most_rows() // 2}
        rows = self.draws(
            [Draw(each & (c("sample") == name), most) for each in known for name, most in sizes.items()]
        )
        return [
            Split(train, validation, self.fields(train), self.settings, self.facts.lending, self.classes)
            for train, validation in zip(rows[::2], rows[1::2], strict=True)
        ]

    def checked(self, split: Split) -> Split:
        """Refuses one that no model could be fitted to."""
        if split.train.is_empty() or split.validation.is_empty():
            raise TooLittleData(
                f"{len(split.train):,} training and {len(split.validation):,} validation rows have a known "
                "outcome; needs both"
            )
        return split

    def origin_months(self) -> list[date]:
        """The months that leave each of the `origins` behind them, without repeats."""
        counts = pl.concat(shard.group_by("month").len().collect() for shard in self.labelled())
        months = counts.group_by("month").sum().sort("month")
        return sorted(
            {
                months.filter(c("len").cum_sum() >= share * c("len").sum())["month"][0]
                for share in self.origins
            }
        )


def log_losses(rows: pl.DataFrame, predicted: Floats) -> Floats:
    """Each row's log loss."""
    return -np.log(predicted[np.arange(len(rows)), rows["outcome"].to_numpy()].clip(LEAST_PROBABILITY))
