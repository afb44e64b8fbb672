"""Train a self-organising map. The rival needs no adapter, since ours is a subclass of it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from minisom import MiniSom

from benchmarks.harness import Ratio, agree, timed
from rollrate.models.segments.som import BatchSom, Floats

_LOANS, _FIELDS, _CLUSTERS, _SIDE, _EPOCHS = 100_000, 20, 6, 15, 10


def run(scale: float, scratch: Path) -> Iterator[Ratio]:
    random, loans = np.random.default_rng(0), round(_LOANS * scale)
    centres = random.normal(size=(_CLUSTERS, _FIELDS))
    points = centres[random.integers(_CLUSTERS, size=loans)] + random.normal(size=(loans, _FIELDS))
    points = (points - points.mean(axis=0)) / points.std(axis=0)

    ours, theirs = timed(lambda: _trained(BatchSom, points), 2), timed(lambda: _trained(MiniSom, points), 2)
    error, rival_error = (side.answer.quantization_error(points) for side in (ours, theirs))
    weights = np.abs(ours.answer.get_weights() - theirs.answer.get_weights()).max()
    yield Ratio(
        f"SOM, {loans:,} loans, {_FIELDS} fields, {_SIDE} × {_SIDE}, {_EPOCHS} epochs",
        "MiniSom's `train_batch_offline`",
        ours.seconds,
        theirs.seconds,
        20,
        f"{agree(f'quantisation errors ({error:.4f})', abs(error - rival_error), 1e-6)}; "
        f"{agree('weights', weights, 1e-3)}",
    )


def _trained(kind: type[MiniSom], points: Floats) -> MiniSom:
    """With the pipeline's neighbourhood and step size."""
    som = kind(
        _SIDE,
        _SIDE,
        _FIELDS,
        sigma=_SIDE / 2,
        sigma_decay_function="inverse_decay_to_one",
        learning_rate=1.0,
        decay_function=lambda rate, epoch, epochs: rate,
        random_seed=0,
    )
    som.train_batch_offline(points, _EPOCHS)
    return som
