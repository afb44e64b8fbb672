"""Lays a book out for the compiled loop, and runs any chosen scenarios on a pool of threads."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import NDArray

from rollrate.arguments import Floats, Loans
from rollrate.lazy import ndtri
from rollrate.progress import progress

Integers = NDArray[np.int64]

# Scenarios that share one generator. Changing this changes what every seed gives.
BLOCK = 512
# A bucket of this many loans fits in the processor's cache.
_LARGEST_BUCKET = 8192
# Each thread counts defaults by loan. A huge book gets fewer threads, to keep the counters within this.
_COUNTER_BYTES = 2**29


class DefaultSampler:
    """Scenario k depends only on the book, the seed and k, so it can be drawn again and is never stored."""

    def __init__(
        self,
        loans: Loans,
        factor: Integers,
        mixing: Floats,
        seed: int,
        threads: int | None,
        risk_index: Floats | None = None,
        normals: Callable[[np.random.Generator], Floats] | None = None,
    ) -> None:
        """`mixing` is a square root of the factors' correlation matrix.

        A loan with a `risk_index` above 0 has its whole exposure as its `loss`, and loses a share of it.
        `normals` draws a block's independent factors, if they are not to be standard normal.
        """
        self._mixing, self._seed, self._threads = mixing, seed, threads
        self._loss, self._normals = loans.loss, normals
        self._certain = np.flatnonzero(loans.pd == 1)

        uncertain = np.flatnonzero((loans.pd > 0) & (loans.pd < 1) & (loans.loss != 0))
        pd, rho = loans.pd[uncertain], loans.correlation[uncertain]
        threshold, loading = ndtri(pd), np.sqrt(rho)
        keys = _bucket_keys(threshold, loading, factor[uncertain], pd.sum())
        order = np.argsort(keys, kind="stable")
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        starts = np.union1d(starts, np.arange(0, len(order), _LARGEST_BUCKET))

        # At a correlation of 1 a tiny own share makes Φ a step, with no infinities.
        own = np.maximum(np.sqrt(1 - rho), 1e-100)
        offset, slope = (threshold / own)[order], (loading / own)[order]
        self._drawn = uncertain[order]
        self._layout = (
            np.column_stack(
                (
                    offset,
                    slope,
                    loans.loss[self._drawn],
                    np.zeros(len(order)) if risk_index is None else risk_index[self._drawn],
                )
            ),
            np.append(starts, len(order)),
            np.column_stack(
                (
                    np.maximum.reduceat(offset, starts),
                    np.minimum.reduceat(slope, starts),
                    np.maximum.reduceat(slope, starts),
                )
            ),
            factor[self._drawn[starts]],
        )

    def run(self, scenarios: Integers, weights: Floats | None = None) -> tuple[Floats, Floats]:
        """The book's loss in each of these scenarios, in order of number, and each loan's weighted mean over them."""
        from rollrate.capital.default_kernel import UNITS, draw_losses
        from rollrate.compiled import default_threads

        order = np.argsort(scenarios)
        shares = np.ones(len(order)) if weights is None else weights / weights.max()
        blocks = np.split(order, np.flatnonzero(np.diff(scenarios[order] // BLOCK)) + 1)
        # Whole numbers add up the same however the blocks fall to the threads.
        counters: dict[int, NDArray[np.int64]] = {}

        def run_block(block: Integers) -> Floats:
            thread = threading.get_ident()
            if thread not in counters:
                counters[thread] = np.zeros(len(self._drawn), np.int64)
            return draw_losses(
                *self._layout, *self._scenario_inputs(scenarios[block]), shares[block], counters[thread]
            )

        affordable = max(1, _COUNTER_BYTES // (8 * len(self._drawn) + 1))
        pool = ThreadPoolExecutor(min(self._threads or default_threads(), affordable))
        parts = []
        try:
            for done, part in enumerate(pool.map(run_block, blocks), start=1):
                parts.append(part)
                if len(scenarios) >= 10 * BLOCK and done % max(1, len(blocks) // 10) == 0:
                    progress(f"scenario {sum(map(len, parts)):,} of {len(scenarios):,}")
        finally:
            pool.shutdown(cancel_futures=True)

        frequency = np.zeros(len(self._loss))
        frequency[self._certain] = 1
        frequency[self._drawn] = sum(counters.values()) / UNITS / shares.sum()
        return np.concatenate(parts) + self._loss[self._certain].sum(), frequency * self._loss

    def _scenario_inputs(self, block: Integers) -> tuple[Floats, NDArray[np.uint64]]:
        """The factors, and the start of the loans' own random stream, for scenarios of one block."""
        rng = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(int(block[0]) // BLOCK,)))
        streams = rng.integers(2**64, size=BLOCK, dtype=np.uint64)
        normals = self._normals(rng) if self._normals else rng.standard_normal((BLOCK, len(self._mixing)))
        # einsum keeps out of BLAS, whose rounding can depend on its threads.
        stresses = np.einsum("sk,fk->sf", normals, self._mixing)
        return stresses[block % BLOCK], streams[block % BLOCK]


def _bucket_keys(threshold: Floats, loading: Floats, factor: Integers, defaults: float) -> Integers:
    """Number the cells of a grid over factor, Φ⁻¹(PD) and √ρ. The grid sets the speed, not the distribution.

    Every bucket costs a visit in every scenario, and a wide one wastes candidates. So the grid is the
    finest on which a bucket still expects several of the book's `defaults`.
    """
    for width in 2.0 ** np.arange(-4, 1):
        # Φ⁻¹ of a float between 0 and 1 lies within ±40.
        row = ((threshold + 40) / width).astype(np.int64)
        column = (3 * loading / width).astype(np.int64)
        keys = (factor << 32) + (row << 16) + column
        if len(np.unique(keys)) <= 4 + defaults / 3:
            break
    return keys
