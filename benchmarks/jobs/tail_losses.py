"""Value at risk and expected shortfall at 99.9% as a run simulates them, against the release, for the same error.

Each side runs at its default. The release's time is then scaled to our error, since its own falls with the root of
its scenarios. The measure on which we gain less counts. Our errors are the spread over seeds, and not our own estimate.
"""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import harness
from benchmarks.books import unequal_loans
from benchmarks.harness import Ratio, agree, timed
from benchmarks.release import python, release
from rollrate.capital.stratified import StratifiedLosses

_YEARS, _LEVEL, _SEEDS = 100_000, 0.999, 30
_THEIRS = f"""
import json, sys, time, numpy, rollrate
book, clock = numpy.load(sys.argv[1]), getattr(time, sys.argv[2])
rollrate.simulate_losses(*book, 1_000)
started = clock()
drawn = rollrate.simulate_losses(*book, {_YEARS})
tail = drawn.quantile({_LEVEL}), drawn.expected_shortfall({_LEVEL})
print(json.dumps([clock() - started, tail, [drawn.standard_error(each, {_LEVEL}) for each in ("var", "es")]]))
"""


def run(scale: float, scratch: Path) -> Iterator[Ratio]:
    book = unequal_loans(max(round(100_000 * scale), 100))
    np.save(scratch / "book.npy", book)
    clock = "process_time" if harness.CPU_TIME else "perf_counter"
    seconds, tail, errors = json.loads(python(release(), "-c", _THEIRS, scratch / "book.npy", clock))

    def ours(seed: int) -> tuple[float, float]:
        drawn = StratifiedLosses(*book, _YEARS, seed, (0.9, 0.99, _LEVEL))
        return drawn.quantile(_LEVEL), drawn.expected_shortfall(_LEVEL)

    runs = [timed(partial(ours, seed)) for seed in range(_SEEDS)]
    found = np.array([each.answer for each in runs])
    spread = found.std(axis=0, ddof=1)
    gap = np.abs(found.mean(axis=0) - tail) / np.hypot(errors, spread / np.sqrt(_SEEDS))
    gain = float(np.min(errors / spread))
    yield Ratio(
        f"loss simulation, {len(book[0]):,} loans, for the same error at 99.9%",
        "the release",
        float(np.median([each.seconds for each in runs])),
        seconds * gain**2,
        10,
        f"{agree('both measures, in standard errors,', gap.max(), 4)}; the release took {seconds:.3g} s "
        f"for {gain:.3g} times our error",
    )
