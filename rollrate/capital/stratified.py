"""A book's loss distribution by stratified importance sampling of the common factor, which is how runs simulate it.

Each block of scenarios has one in every stratum of the factor, weighted by the stratum's probability. The strata are
narrow in the bad tail, so bad years are drawn far more often than they happen. Blocks are independent of each other.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rollrate import arguments as check
from rollrate.arguments import Floats, plain
from rollrate.capital.default_sampler import BLOCK, DefaultSampler, Integers
from rollrate.capital.downturn import lgd_risk_index
from rollrate.capital.simulation import LEAST_TAIL_SCENARIOS, Measure, read_factors
from rollrate.lazy import ndtri, pandas
from rollrate.notes import note

_TAIL_STRATA = 64
_EVEN_STRATA = BLOCK - _TAIL_STRATA
"""No stratum is wider than these, so a block is never less accurate than this many plain scenarios."""
_EDGES = np.sort([*np.linspace(0, 1, _EVEN_STRATA + 1), *np.geomspace(1e-5, 0.1, _TAIL_STRATA)])
_FIRST_BLOCKS = 16
# For the error in a variance that so few blocks give.
_MARGIN = 2
_RESAMPLES = 200


class StratifiedLosses:
    """Draws as many blocks as make expected loss, and both tail measures at each of `levels`, as accurate as a plain
    simulation of `years` would. With `downturns`, each LGD rises with the PD by Frye and Jacobs's function.
    """

    def __init__(
        self,
        exposure: Floats,
        pd: Floats,
        lgd: Floats,
        correlation: Floats,
        years: int,
        seed: int,
        levels: Sequence[float],
        downturns: bool = False,
        factor: ArrayLike | None = None,
        factor_correlation: ArrayLike | None = None,
    ) -> None:
        self.years, self._seed = years, seed
        self._resampled_tails: dict[float, Floats] = {}
        index = lgd_risk_index(pd, lgd, correlation) if downturns else np.zeros(len(pd))
        loans = check.read_loans(exposure, pd, np.where(index > 0, 1, lgd), correlation)
        rows, mixing = read_factors(factor, factor_correlation, len(pd))
        # How fast each loan's expected loss rises with its factor.
        slopes = np.abs(exposure * lgd) * np.sqrt(correlation) * np.exp(-(ndtri(pd) ** 2) / 2)
        steepest = np.bincount(rows, slopes, len(mixing)) @ mixing
        direction = steepest / size if (size := np.linalg.norm(steepest)) else np.eye(len(mixing))[0]

        def normals(rng: np.random.Generator) -> Floats:
            free = rng.standard_normal((BLOCK, len(mixing)))
            chance = _EDGES[1:] - np.diff(_EDGES) * rng.random(BLOCK)
            along = -ndtri(chance.clip(1e-300, 1 - 1e-16)) - np.sum(free * direction, axis=1)
            return free + np.outer(along, direction)

        self._sampler = DefaultSampler(loans, rows, mixing, seed, None, index, normals)
        self.losses, self._loan_means, self._blocks = np.empty(0), np.zeros(len(pd)), 0
        self._draw_up_to(_FIRST_BLOCKS)
        self._draw_up_to(self._blocks_needed(levels, pd, loans.loss))

    def mean(self) -> float:
        return float(np.sum(self.losses * self._weights))

    def quantile(self, level: ArrayLike) -> Any:
        """Value at risk: the least loss that is not exceeded with probability `level`."""
        levels = np.asarray(level, float)
        if np.any(np.searchsorted(self._cumulative, levels) > len(self.losses) - LEAST_TAIL_SCENARIOS):
            note(
                "warning",
                f"Too few simulated years lie beyond the {levels.max()} level: its figures and their standard "
                "errors are unreliable. Raise loss.simulations.",
            )
        return plain(self._sorted[_rank(self._cumulative, levels)])

    def expected_shortfall(self, level: float) -> float:
        return float(self._tail(level, np.ones((1, self._blocks), np.int64))[1, 0])

    def capital(self, level: float) -> float:
        return self.quantile(level) - self.mean()

    def standard_error(self, measure: Measure, level: float = 0.0) -> float:
        """By resampling whole blocks."""
        found = self._resamples @ (self.losses * self._weights).reshape(-1, BLOCK).sum(axis=1)
        if measure != "expected_loss":
            if level not in self._resampled_tails:
                self._resampled_tails[level] = self._tail(level, self._resamples)
            var, es = self._resampled_tails[level]
            found = {"var": var, "es": es, "capital": var - found}[measure]
        return float(np.std(found) * math.sqrt(self._blocks / (self._blocks - 1)))

    def contributions(self, level: float) -> pandas.DataFrame:
        """Each loan's part of `expected_loss`, `var`, `es` and `capital`. A column adds up to its total."""
        rank, count = int(_rank(self._cumulative, level)), len(self.losses)
        edge, share = self._over(rank, rank + 1)[1], (1 - self._cumulative[rank]) / (1 - level)
        es = edge + share * (self._over(rank + 1, count)[1] - edge) if rank + 1 < count else edge
        # One scenario would be all noise. So mix those on each side, in the proportion that gives the quantile.
        reach = min(level, 1 - level) / 2
        first, last = _rank(self._cumulative, np.array([level - reach, level + reach]))
        (low, below), (high, above) = self._over(first, rank + 1), self._over(rank, last + 1)
        var = below + (above - below) * ((self._sorted[rank] - low) / (high - low) if high > low else 0.5)
        means = self._loan_means
        return pandas.DataFrame({"expected_loss": means, "var": var, "es": es, "capital": var - means})

    def _draw_up_to(self, blocks: int) -> None:
        if (more := blocks - self._blocks) > 0:
            scenarios = np.arange(self._blocks * BLOCK, blocks * BLOCK)
            losses, means = self._sampler.run(scenarios, _probability(scenarios))
            self._loan_means = (self._blocks * self._loan_means + more * means) / blocks
            self.losses, self._blocks = np.append(self.losses, losses), blocks
            self._weights = _probability(np.arange(blocks * BLOCK)) / blocks
            self._ranking = np.argsort(self.losses, kind="stable")
            self._sorted = self.losses[self._ranking]
            self._cumulative = np.cumsum(self._weights[self._ranking])

    def _blocks_needed(self, levels: Sequence[float], pd: Floats, loss: Floats) -> int:
        """Each measure errs as the mean of something does, whose variance is compared with a plain simulation's."""
        most = self.years / _EVEN_STRATA

        def needed(values: Floats, unseen: float = 0.0) -> float:
            terms = values * self._weights
            plainly = np.sum((values - terms.sum()) ** 2 * self._weights) + unseen
            ours = np.var(terms.reshape(-1, BLOCK).sum(axis=1) * self._blocks, ddof=1) + unseen / _EVEN_STRATA
            return _MARGIN * self.years * float(ours / plainly) if plainly > 0 else most

        needs = [needed(self.losses)]
        for var in self._sorted[_rank(self._cumulative, np.asarray(levels))]:
            # A loan that would pass the quantile by itself may not have defaulted in any scenario so far.
            alone = np.sum((pd * np.maximum(loss + self.mean() - var, 0) ** 2)[pd < 1])
            needs += [needed(1.0 * (self.losses > var)), needed(np.maximum(self.losses - var, 0), alone)]
        return math.ceil(min(max(needs), most))

    @cached_property
    def _resamples(self) -> Integers:
        even = np.full(self._blocks, 1 / self._blocks)
        return np.random.default_rng(self._seed).multinomial(self._blocks, even, _RESAMPLES)

    def _tail(self, level: float, counts: Integers) -> Floats:
        """Value at risk and expected shortfall, for each row of `counts` of how often each block is taken."""
        # No resample moves the quantile further than this.
        worst = self._ranking[_rank(self._cumulative, 1 - 8 * (1 - level)) :]
        losses, once, blocks, found = self.losses[worst], self._weights[worst], worst // BLOCK, []
        for weights in (once * row[blocks] for row in counts):
            var = losses[_rank(1 - weights.sum() + np.cumsum(weights), level)]
            found.append((var, var + np.sum(np.maximum(losses - var, 0) * weights) / (1 - level)))
        return np.transpose(found)

    def _over(self, start: int, stop: int) -> tuple[float, Floats]:
        """The mean loss of the book and of each loan over a range of the ranked scenarios, which are drawn again."""
        scenarios = np.sort(self._ranking[start:stop])
        losses, loans = self._sampler.run(scenarios, _probability(scenarios))
        return float(np.average(losses, weights=_probability(scenarios))), loans


def _probability(scenarios: Integers) -> Floats:
    return np.diff(_EDGES)[scenarios % BLOCK]


def _rank(cumulative: Floats, level: Floats | float) -> Any:
    """The first place at which the probability reaches the level, but for rounding."""
    return np.minimum(np.searchsorted(cumulative, level - 1e-12), len(cumulative) - 1)
