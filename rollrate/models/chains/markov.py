"""Absorbing Markov chains: where loans end up, and when."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from numbers import Integral
from statistics import NormalDist
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rollrate.lazy import pandas as pd
from rollrate.models.chains.probabilities import transition_probabilities

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
States = Iterable[Hashable]

# The most by which rounding to six decimals moves one entry of a published matrix.
_ROUNDING = 5e-7


class MarkovChain:
    """A chain over named states, some of them declared absorbing and the others live.

    Build one with `from_counts` or `from_matrix`. Times are in steps of the chain.

    Attributes:
        states: every state, in the order given.
        absorbing: the states declared absorbing, in the order of `states`.
        unobserved: live states that had no counts. They stay in place, so they are trapped too.
        trapped: live states from which no absorbing state can be reached.

    >>> chain = rollrate.MarkovChain.from_counts([[90, 8, 2]], ["open", "paid", "lost"], absorbing=["paid", "lost"])
    >>> chain.absorption_probabilities().round(6)
          paid  lost
    open   0.8   0.2
    """

    def __init__(self, weights: Floats, states: tuple[Hashable, ...], exits: Flags) -> None:
        moving = ~exits & (weights.sum(axis=1) > 0)
        self._p = transition_probabilities(weights)
        self._exits = exits
        self._trapped = ~self._can_reach(exits)
        self.states = states
        self.absorbing = self._named(exits)
        self.unobserved = self._named(~exits & ~moving)
        self.trapped = self._named(self._trapped)

    @classmethod
    def from_counts(cls, counts: ArrayLike, states: States, absorbing: States) -> Self:
        """Estimate a chain from the number (or balance) of moves from each row's state to each column's.

        `counts` has a column for every state, and a row for every state or for every live one. A pandas
        frame is aligned by label, and a state missing from it has no moves.
        """
        names, exits = _declared(states, absorbing)
        return cls(_square(counts, names, exits, "counts"), names, exits)

    @classmethod
    def from_matrix(cls, matrix: ArrayLike, states: States, absorbing: States) -> Self:
        """Take a matrix of probabilities, laid out as for `from_counts`.

        Each row must sum to 1, give or take the rounding of its entries to six decimals.
        """
        names, exits = _declared(states, absorbing)
        square = _square(matrix, names, exits, "matrix")
        for name, total in zip(names, square.sum(axis=1), strict=True):
            if abs(total - 1) > _ROUNDING * len(names) + 1e-12:
                raise ValueError(
                    f"Row {name!r} of the matrix sums to {total:.7g}, not 1. "
                    "Mend the row, or use from_counts to have each row divided by its total."
                )
        return cls(square, names, exits)

    @property
    def matrix(self) -> pd.DataFrame:
        """The probability of moving in one step from each row's state to each column's."""
        return self.n_step(1)

    def n_step(self, n: int) -> pd.DataFrame:
        """The probability of being in each column's state `n` steps after being in each row's."""
        power = np.linalg.matrix_power(self._p, _steps(n))
        return pd.DataFrame(power, index=_index(self.states), columns=_index(self.states), copy=True)

    def absorption_probabilities(self) -> pd.DataFrame:
        """The probability of ending in each absorbing state, from each live one: (I − Q)⁻¹ R.

        A row falls short of 1 by the probability of ending among the trapped states.
        """
        free = ~self._exits & ~self._trapped
        ends = np.zeros((len(self.states), len(self.absorbing)))
        ends[free] = self._solve(free, self._p[np.ix_(free, self._exits)])
        live = ~self._exits
        return pd.DataFrame(
            ends[live].clip(0, 1), index=_index(self._named(live)), columns=_index(self.absorbing)
        )

    def absorption_times(self) -> pd.Series:
        """The mean number of steps to absorption from each live state; infinite if it may never come."""
        certain = ~self._exits & ~self._can_reach(self._trapped)
        times = np.full(len(self.states), np.inf)
        times[certain] = self._solve(certain, np.ones(certain.sum()))
        live = ~self._exits
        return pd.Series(times[live], index=_index(self._named(live)), name="mean_steps")

    def first_passage(self, targets: States, steps: int) -> pd.Series:
        """The probability, from each state, of reaching any target within `steps` steps; 1 for a target."""
        hit = _among(targets, self.states, "targets")
        if not hit.any():
            raise ValueError("Name at least one target state.")
        stopped = np.where(hit[:, None], np.eye(len(hit)), self._p)
        reached = np.linalg.matrix_power(stopped, _steps(steps)) @ hit
        return pd.Series(reached.clip(0, 1), index=_index(self.states), name="probability")

    def __repr__(self) -> str:
        lists = {"absorbing": self.absorbing, "unobserved": self.unobserved, "trapped": self.trapped}
        remarks = "".join(f"\n{kind}: {', '.join(map(str, names))}" for kind, names in lists.items() if names)
        return f"MarkovChain\n{self.matrix}{remarks}"

    def _named(self, chosen: Flags) -> list[Hashable]:
        return [self.states[i] for i in np.flatnonzero(chosen)]

    def _can_reach(self, targets: Flags) -> Flags:
        reached = targets
        while True:
            wider = reached | (self._p[:, reached] > 0).any(axis=1)
            if np.array_equal(wider, reached):
                return reached
            reached = wider

    def _solve(self, among: Flags, right: Floats) -> Floats:
        """(I − Q)⁻¹ · right, where Q holds the moves among the chosen states."""
        moves = self._p.copy()
        np.fill_diagonal(moves, 0)
        # Adding up the ways to leave keeps the digits that 1 − P(stay) would cancel.
        system = np.diag(moves.sum(axis=1)) - moves
        return np.asarray(np.linalg.solve(system[np.ix_(among, among)], right), dtype=float)


def wilson_interval(successes: ArrayLike, trials: ArrayLike, level: float = 0.95) -> tuple[Floats, Floats]:
    """The lower and upper Wilson score limits for a proportion, element by element.

    Sizes may be fractional, as effective sample sizes are. With no trials the limits are 0 and 1.
    """
    if not 0 < level < 1:
        raise ValueError(f"The level must lie between 0 and 1, such as 0.95; got {level}.")
    k, n = np.broadcast_arrays(np.asarray(successes, dtype=float), np.asarray(trials, dtype=float))
    if not (np.isfinite(n) & (k >= 0) & (k <= n * (1 + 1e-9))).all():
        raise ValueError("Successes must lie between 0 and the number of trials, and both must be finite.")
    k = np.minimum(k, n)
    z = NormalDist().inv_cdf((1 + level) / 2)
    centre = (k + z**2 / 2) / (n + z**2)
    half = z * np.sqrt(k * (n - k) / np.where(n > 0, n, 1) + z**2 / 4) / (n + z**2)
    return np.where(k > 0, centre - half, 0).clip(0, 1), np.where(k < n, centre + half, 1).clip(0, 1)


def _index(names: States) -> pd.Index:
    return pd.Index(list(names), tupleize_cols=False)


def _steps(n: int) -> int:
    if not isinstance(n, Integral) or n < 0:
        raise ValueError(f"The number of steps must be a whole number, 0 or more; got {n!r}.")
    return int(n)


def _among(chosen: States, states: tuple[Hashable, ...], what: str) -> Flags:
    """Flag the chosen states. One state may be given bare."""
    names = list(chosen) if isinstance(chosen, Iterable) and not isinstance(chosen, str) else [chosen]
    if unknown := [name for name in names if name not in states]:
        raise ValueError(f"The {what} include {unknown}, which are not among the states {list(states)}.")
    return np.array([state in names for state in states])


def _declared(states: States, absorbing: States) -> tuple[tuple[Hashable, ...], Flags]:
    if isinstance(states, str | set | frozenset):
        raise ValueError("Give the states as a list, in the order of the columns.")
    names = tuple(states.tolist() if isinstance(states, np.ndarray) else states)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"Give at least one state, and each only once; got {list(names)}.")
    return names, _among(absorbing, names, "absorbing states")


def _aligned(frame: pd.DataFrame, states: tuple[Hashable, ...], exits: Flags, what: str) -> pd.DataFrame:
    """Put a frame in the order of the states. A frame that has no labels is in that order already."""
    axes = {"rows": frame.index, "columns": frame.columns}
    numbered = all(list(labels) == list(range(len(labels))) for labels in axes.values())
    if numbered and not set(frame.columns) <= set(states):
        return frame
    for axis, labels in axes.items():
        _among(labels, states, f"{axis} of the {what}")
        if labels.has_duplicates:
            raise ValueError(f"The {axis} of the {what} name a state more than once.")
    square = pd.DataFrame(np.diag(exits.astype(float)), index=_index(states), columns=_index(states))
    rows, columns = ([states.index(label) for label in labels] for labels in axes.values())
    square.iloc[rows] = 0.0
    square.iloc[rows, columns] = frame.to_numpy(dtype=float, na_value=np.nan)
    return square


def _square(table: ArrayLike, states: tuple[Hashable, ...], exits: Flags, what: str) -> Floats:
    """Check a table of moves, and give it a row for every state."""
    if isinstance(table, pd.DataFrame):
        table = _aligned(table, states, exits, what)
    elif list(getattr(table, "columns", states)) != list(states):
        raise ValueError(f"The columns of the {what} must be {list(states)}, in that order.")
    try:
        values = np.array(table, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The {what} must be a table of numbers, in rows of equal length.") from error

    size, live = len(states), int((~exits).sum())
    if values.shape == (live, size):
        rows, values = values, np.eye(size)
        values[~exits] = rows
    elif values.shape != (size, size):
        raise ValueError(
            f"The {what} must be {size} × {size}, or {live} × {size} with rows for the live states only; "
            f"got shape {values.shape}."
        )
    for i, j in np.argwhere(~np.isfinite(values) | (values < 0)):
        raise ValueError(
            f"The move from {states[i]!r} to {states[j]!r} is {values[i, j]} in the {what}. "
            "Entries must be finite and not negative; write 0 for a move that never happens."
        )
    for i, j in np.argwhere((values > 0) & exits[:, None] & ~np.eye(size, dtype=bool)):
        raise ValueError(f"{states[i]!r} is declared absorbing, but has moves to {states[j]!r}.")
    return values
