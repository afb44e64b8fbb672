"""A book's loss distribution: 100,000 unequal loans with a mean PD of 1%.

The rival has one thread. Ours is timed on one, and on all cores.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy.stats import ks_2samp

from benchmarks.books import unequal_loans
from benchmarks.harness import Ratio, agree, timed
from benchmarks.rivals.numpy_losses import simulate
from rollrate.capital.simulation import simulate_losses
from rollrate.compiled import default_threads

_SCENARIOS = 10_000


def run(scale: float, scratch: Path) -> Iterator[Ratio]:
    book = unequal_loans(count := max(round(100_000 * scale), 100))
    theirs = timed(lambda: simulate(*book, _SCENARIOS, seed=1), repeats=2)
    for threads in sorted({1, default_threads()}):
        ours = timed(partial(simulate_losses, *book, _SCENARIOS, threads=threads), repeats=3)
        # Two samples of one distribution are further apart than this one time in 1,000.
        limit = 1.95 * np.sqrt(2 / _SCENARIOS)
        agreement = agree("loss CDFs", ks_2samp(ours.answer.losses, theirs.answer).statistic, limit)
        job = f"loss simulation, {count:,} loans × {_SCENARIOS:,} scenarios, threads: {threads}"
        yield Ratio(job, "NumPy, a normal for each loan", ours.seconds, theirs.seconds, 40, agreement)
