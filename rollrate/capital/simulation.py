"""A book's loss distribution by Monte Carlo, with each loan's own exposure, PD, LGD and correlation."""

from __future__ import annotations

import math
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from rollrate import arguments as check
from rollrate.arguments import Floats, plain
from rollrate.capital.default_sampler import DefaultSampler, Integers
from rollrate.lazy import betainc, pandas
from rollrate.notes import note

Measure = Literal["expected_loss", "var", "es", "capital"]

LEAST_TAIL_SCENARIOS = 10


def simulate_losses(
    exposure: ArrayLike,
    pd: ArrayLike,
    lgd: ArrayLike,
    correlation: ArrayLike,
    scenarios: int = 100_000,
    seed: int = 0,
    *,
    factor: ArrayLike | None = None,
    factor_correlation: ArrayLike | None = None,
    threads: int | None = None,
) -> SimulatedLosses:
    """Draw the common factor, then every loan's default given it, in each of `scenarios`.

    The first four arguments are arrays with a value for each loan, or single numbers shared by all.
    For several factors, `factor` gives each loan's row, counted from 0, in the matrix `factor_correlation`.
    The result does not depend on `threads`, which defaults to the cores available.

    >>> losses = rollrate.simulate_losses([100] * 500, pd=0.02, lgd=0.5, correlation=0.15)
    >>> round(losses.mean(), -1), losses.quantile(0.999) > 4000
    (500.0, True)
    """
    index = check.shared_index(exposure=exposure, pd=pd, lgd=lgd, correlation=correlation, factor=factor)
    loans = check.read_loans(exposure, pd, lgd, correlation)
    count = check.whole("scenarios", scenarios, 2)
    sampler = DefaultSampler(
        loans,
        *read_factors(factor, factor_correlation, len(loans.loss)),
        seed=check.whole("seed", seed, 0),
        threads=None if threads is None else check.whole("threads", threads, 1),
    )
    return SimulatedLosses(sampler, count, index)


def read_factors(factor: ArrayLike | None, matrix: ArrayLike | None, loans: int) -> tuple[Integers, Floats]:
    """Each loan's factor, and the symmetric square root of the factors' correlation matrix."""
    if factor is None and matrix is None:
        return np.zeros(loans, np.int64), np.ones((1, 1))
    if factor is None or matrix is None:
        raise ValueError("Give both factor and factor_correlation, or neither")
    r = check.finite("factor_correlation", matrix)
    if r.ndim != 2 or r.shape[0] != r.shape[1] or not r.size:
        raise ValueError(f"factor_correlation must be a square matrix; got shape {r.shape}")
    if max(np.abs(r - r.T).max(), np.abs(np.diag(r) - 1).max()) > 1e-9:
        raise ValueError("factor_correlation must be symmetric, with 1 on its diagonal")
    values, vectors = np.linalg.eigh(r)
    if values[0] < -1e-9:
        raise ValueError(
            f"factor_correlation must be positive semi-definite; its least eigenvalue is {values[0]:.3g}"
        )
    rows = check.finite("factor", factor)
    if rows.shape != (loans,):
        raise ValueError(f"factor must have a value for each of the {loans:,} loans; got shape {rows.shape}")
    wrong = (rows < 0) | (rows >= len(r)) | (rows % 1 != 0)
    check.refuse("factor", rows, wrong, f"a row of factor_correlation, from 0 to {len(r) - 1}")
    return rows.astype(np.int64), (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


class SimulatedLosses:
    """What `simulate_losses` returns. Amounts are in the units of the exposures."""

    def __init__(self, sampler: DefaultSampler, scenarios: int, index: pandas.Index | None) -> None:
        self._sampler, self._index = sampler, index
        self._losses, self._loan_means = sampler.run(np.arange(scenarios))
        self._losses.flags.writeable = False
        self._ranking = np.argsort(self._losses, kind="stable")
        self._sorted = self._losses[self._ranking]

    def __repr__(self) -> str:
        return f"<SimulatedLosses: {len(self._losses):,} scenarios, mean {self.mean():,.6g}>"

    @property
    def losses(self) -> Floats:
        """The book's loss in each scenario, in the order drawn."""
        return self._losses

    def mean(self) -> float:
        """The expected loss."""
        return float(self._losses.mean())

    def std(self) -> float:
        return float(self._losses.std(ddof=1))

    def quantile(self, level: ArrayLike) -> Any:
        """Value at risk: the least loss that at least `level` of the scenarios do not exceed."""
        return plain(self._sorted[self._rank(check.confidence(level))])

    def expected_shortfall(self, level: ArrayLike) -> Any:
        """The mean loss over the worst 1 - level of the scenarios."""
        levels = check.confidence(level)
        var = self._sorted[self._rank(levels)]
        excess = np.reshape([np.maximum(self._sorted - each, 0).mean() for each in var.flat], levels.shape)
        return plain(var + excess / (1 - levels))

    def capital(self, level: ArrayLike = 0.999) -> Any:
        """Value at risk less expected loss."""
        return self.quantile(level) - self.mean()

    def standard_error(self, measure: Measure, level: float | None = None) -> float:
        """The sampling error of a measure. Every measure but `expected_loss` needs its `level`."""
        count = len(self._losses)
        if measure == "expected_loss":
            return self.std() / math.sqrt(count)
        if measure not in ("var", "es", "capital"):
            raise ValueError(f"measure must be 'expected_loss', 'var', 'es' or 'capital'; got {measure!r}")
        if level is None:
            raise ValueError(f"The standard error of {measure} needs a level, such as 0.999")
        level = check.single("level", check.confidence(level))
        rank = self._rank(level)
        excess = self._sorted - self._sorted[rank]
        if measure == "es":
            return float(np.maximum(excess, 0).std(ddof=1) / ((1 - level) * math.sqrt(count)))

        # Maritz and Jarrett: the chance that each ranked loss is the quantile of a bootstrap sample.
        weights = np.diff(betainc(rank + 1, count - rank, np.arange(count + 1) / count))
        var_error = math.sqrt(np.sum(weights * (excess - np.sum(weights * excess)) ** 2))
        if measure == "var" or self.std() == 0:
            return var_error
        # The quantile errs with the number of scenarios in the tail, and so in part with the mean.
        mean_error = self.standard_error("expected_loss")
        together = np.corrcoef(self._sorted, np.arange(count) >= max(rank, 1))[0, 1]
        return math.sqrt(max(var_error**2 + mean_error**2 - 2 * together * var_error * mean_error, 0))

    def contributions(self, level: float, groups: ArrayLike | None = None) -> pandas.DataFrame:
        """Each loan's part of `expected_loss`, `var`, `es` and `capital`. A column adds up to its total.

        With `groups`, a label for each loan, there is a row for each label, a missing one included.
        """
        level = check.single("level", check.confidence(level))
        labels = None if groups is None else self._read_labels(groups)
        rank = int(self._rank(level))
        var = self._losses_near(rank)
        table = pandas.DataFrame(
            {
                "expected_loss": self._loan_means,
                "var": var,
                "es": self._losses_beyond(rank, level),
                "capital": var - self._loan_means,
            }
        )
        if labels is not None:
            return table.groupby(labels, dropna=False, observed=True).sum()
        return table if self._index is None else table.set_axis(self._index)

    def _read_labels(self, groups: ArrayLike) -> pandas.Series:
        if np.ndim(groups) != 1 or np.size(groups) != len(self._loan_means):
            raise ValueError(f"groups must have a label for each of the {len(self._loan_means):,} loans")
        if self._index is not None:
            check.shared_index(loans=pandas.Series(0, index=self._index), groups=groups)
        return pandas.Series(groups).reset_index(drop=True)

    def _rank(self, level: Floats | float) -> Any:
        """The position of each quantile among the sorted losses."""
        count = len(self._losses)
        if np.any((1 - level) * count < LEAST_TAIL_SCENARIOS - 1e-6):
            highest = float(np.max(level))
            needed = math.ceil(round(LEAST_TAIL_SCENARIOS / (1 - highest), 2))
            note(
                "warning",
                f"{count:,} scenarios are too few for the {highest} level: its figures and their standard "
                f"errors are unreliable. Simulate at least {needed:,}.",
            )
        # Without the margin, a product such as 0.07 × 100 = 7.000000000000001 would round up to 8.
        return np.maximum(np.ceil(level * count - 1e-6).astype(np.int64) - 1, 0)

    def _loan_losses(self, start: int, stop: int) -> Floats:
        """Each loan's mean loss over a range of the ranked scenarios, which are drawn again."""
        return self._sampler.run(self._ranking[start:stop])[1]

    def _losses_beyond(self, rank: int, level: float) -> Floats:
        """Each loan's mean loss in the tail. The scenario at the quantile fills what the worse ones leave."""
        count = len(self._losses)
        edge = self._loan_losses(rank, rank + 1)
        if rank + 1 == count:
            return edge
        share = (count - rank - 1) / ((1 - level) * count)
        return edge + share * (self._loan_losses(rank + 1, count) - edge)

    def _losses_near(self, rank: int) -> Floats:
        """Each loan's mean loss given that the book's is the quantile.

        One scenario would be all noise. So this takes those just below and those just above, and mixes
        the two in the proportion at which the book's mean loss is the quantile.
        """
        count = len(self._losses)
        reach = min(rank // 2, (count - rank) // 2, math.isqrt(4 * count))
        var = self._sorted[rank]
        short = np.mean(var - self._sorted[rank - reach : rank + 1])
        over = np.mean(self._sorted[rank : rank + reach + 1] - var)
        share = short / (short + over) if short + over > 0 else 0.5
        below = self._loan_losses(rank - reach, rank + 1)
        return below + share * (self._loan_losses(rank, rank + reach + 1) - below)
