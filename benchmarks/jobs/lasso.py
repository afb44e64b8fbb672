"""The lasso path of a rare monthly move, on age splines, numeric fields and a category."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy.special import expit

from benchmarks.harness import Ratio, Timed, agree, timed
from benchmarks.rivals.lasso_solvers import SOLVERS, Floats, Solver
from rollrate.models.solvers.lasso import lasso_path

_ROWS, _WARM_UP_ROWS, _PENALTIES, _SMALLEST = 1_000_000, 5_000, 10, 0.01
_KNOTS, _NUMBERS, _LEVELS = range(0, 120, 12), 10, 10
# A rival may stop sooner than we do, which only flatters its time. We may not.
_RIVAL_GAP, _OUR_GAP = 1e-3, 1e-5


def run(scale: float, scratch: Path) -> Iterator[Ratio]:
    x, y = _design(round(_ROWS * scale))
    penalties = np.abs((y - y.mean()) @ x).max() / len(y) * np.geomspace(1, _SMALLEST, _PENALTIES)

    def objectives(solver: Solver) -> Timed[Floats]:
        # A small fit first, so that no compilation is timed.
        solver.path(np.asarray(x[:_WARM_UP_ROWS], order=solver.order), y[:_WARM_UP_ROWS], penalties[-2:])
        path = timed(partial(solver.path, np.asarray(x, order=solver.order), y, penalties))
        reached = [_objective(x, y, *point) for point in zip(path.answer, penalties, strict=True)]
        return Timed(np.array(reached), path.seconds)

    ours = objectives(Solver(_path, "C"))
    rivals = {name: objectives(solver) for name, solver in SOLVERS.items()}
    excess = np.array([rival.answer / ours.answer - 1 for rival in rivals.values()])
    agree("our objective and the best rival's", -excess.min(), _OUR_GAP)
    agreement = agree("relative objectives along the path", np.abs(excess).max(), _RIVAL_GAP)
    fastest = min(rivals, key=lambda name: rivals[name].seconds)
    last = (f"{name} {side.answer[-1]:.8f} in {side.seconds:.3g} s" for name, side in rivals.items())
    yield Ratio(
        f"lasso path, {len(y):,} rows, {x.shape[1]} columns, {_PENALTIES} penalties",
        f"{fastest}, the fastest of {len(rivals)}",
        ours.seconds,
        rivals[fastest].seconds,
        1,
        f"{agreement}; at the last penalty ours {ours.answer[-1]:.8f}, {', '.join(last)}",
    )


def _design(rows: int) -> tuple[Floats, Floats]:
    """Standardised columns, of which about half matter, and an event in about 2% of the rows."""
    random = np.random.default_rng(0)
    age, numbers = random.gamma(2, 20, rows), random.normal(size=(rows, _NUMBERS))
    numbers[:, 1] += numbers[:, 0]
    level = random.integers(_LEVELS + 1, size=rows)
    ramps = [(age - knot).clip(0, _KNOTS.step) for knot in _KNOTS]
    x = np.column_stack([*ramps, numbers, level[:, None] == np.arange(_LEVELS)])
    odds = -4.3 + 0.6 * np.sin(age / 15) + numbers[:, :4] @ [0.7, -0.3, 0.2, 0.1] + 0.3 * (level < 3)
    return (x - x.mean(axis=0)) / x.std(axis=0), (random.random(rows) < expit(odds)).astype(float)


def _path(x: Floats, y: Floats, penalties: Floats) -> Floats:
    return np.array([np.r_[fit.intercept, fit.coefficients] for fit in lasso_path(x, y, penalties=penalties)])


def _objective(x: Floats, y: Floats, parameters: Floats, penalty: float) -> float:
    odds = parameters[0] + x @ parameters[1:]
    return float(np.mean(np.logaddexp(0, odds) - y * odds) + penalty * np.abs(parameters[1:]).sum())
