"""MiniSom's batch self-organising map, with each epoch done by matrix products."""

import math

import numpy as np
from minisom import MiniSom
from numpy.typing import ArrayLike, NDArray

from rollrate.models.solvers.blas import one_thread
from rollrate.progress import progress

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

_CHUNK_CELLS = 100_000  # distances held at a time, few enough to stay in cache
_EPOCHS = 30
_MOST_NODES = 400


class BatchSom(MiniSom):
    """A MiniSom whose `train_batch_offline` reaches the same weights without a loop over the rows.

    After training, `errors` has the quantisation error (mean distance from a row to its node) before
    the first epoch and after each one. Nodes are numbered row by row.
    """

    errors: list[float]

    @property
    def codebook(self) -> Floats:
        """The weights, a row for each node."""
        return np.asarray(self._weights).reshape(-1, self._input_len)

    @one_thread()
    def train_batch_offline(self, data: ArrayLike, num_iteration: int, verbose: bool = False) -> None:
        """Train for `num_iteration` epochs. `verbose` is ignored, as progress goes to its listeners."""
        points = np.asarray(data, dtype=float)
        self._check_iteration_number(num_iteration)
        self._check_input_len(points)
        if self._activation_distance != self._euclidean_distance:
            raise ValueError("The fast batch epoch needs Euclidean distance.")
        if not np.isfinite(points).all():
            raise ValueError("The map cannot be trained on missing or infinite values.")

        columns = np.ascontiguousarray(points.T)
        grid = list(np.ndindex(self._weights.shape[:2]))
        self.errors = []
        for epoch in range(num_iteration):
            progress(f"map epoch {epoch + 1} of {num_iteration}")
            rate = self._learning_rate_decay_function(self._learning_rate, epoch, num_iteration)
            sigma = self._sigma_decay_function(self._sigma, epoch, num_iteration)
            winners, distances = nearest(points, self.codebook)
            self.errors.append(float(distances.mean()))

            # Rows with one winner share one neighbourhood, so only their count and sum matter.
            pull = np.column_stack([self.neighborhood(node, sigma).ravel() for node in grid])
            mass = pull @ np.bincount(winners, minlength=len(grid))
            sums = pull @ np.column_stack([np.bincount(winners, column, len(grid)) for column in columns])
            weights, pulled = self.codebook.copy(), mass > 0
            weights[pulled] = (1 - rate) * weights[pulled] + rate * (sums[pulled] / mass[pulled, None])
            self._weights: Floats = weights.reshape(self._weights.shape)
        self.errors.append(float(nearest(points, self.codebook)[1].mean()))


@one_thread()
def nearest(points: Floats, codebook: Floats) -> tuple[Indices, Floats]:
    """Each point's nearest node, and its distance from it."""
    # |x − w|² = |x|² + (x, 1) · (−2w, |w|²). Centring first keeps that sum from cancelling.
    centre = codebook.mean(axis=0)
    nodes = codebook - centre
    terms = np.vstack([-2 * nodes.T, (nodes**2).sum(axis=1)])
    winners, distances = np.empty(len(points), dtype=np.intp), np.empty(len(points))
    size = max(1, _CHUNK_CELLS // len(nodes))
    padded = np.ones((size, len(terms)))
    for start in range(0, len(points), size):
        chunk = slice(start, start + size)
        block = padded[: len(points[chunk])]
        np.subtract(points[chunk], centre, out=block[:, :-1])
        winners[chunk] = (block @ terms).argmin(axis=1)
        gaps = points[chunk] - codebook[winners[chunk]]
        distances[chunk] = np.einsum("ij,ij->i", gaps, gaps)
    return winners, np.sqrt(distances)


def map_shape(loans: int) -> tuple[int, int]:
    """About 5√n nodes, up to 400, on a grid that is longer along the first principal component."""
    nodes = min(5 * math.sqrt(loans), _MOST_NODES)
    columns = max(2, round(math.sqrt(nodes / 1.5)))
    return max(2, round(nodes / columns)), columns


@one_thread()
def train_map(points: Floats, shape: tuple[int, int], seed: int = 0) -> BatchSom:
    """Kohonen's batch algorithm from the principal plane, as the neighbourhood shrinks to about one node."""
    som = BatchSom(
        *shape,
        points.shape[1],
        sigma=max(shape) / 2,
        sigma_decay_function="inverse_decay_to_one",
        learning_rate=1.0,
        decay_function=lambda rate, epoch, epochs: rate,
        random_seed=seed,
    )
    if points.shape[1] > 1:
        som.pca_weights_init(points)
    else:
        som.get_weights().flat = np.linspace(points.min(), points.max(), math.prod(shape))
    som.train_batch_offline(points, _EPOCHS)
    return som
