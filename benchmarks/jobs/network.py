"""Train the deep preset. The rival's time is what `torch.matmul` needs for as many operations."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.harness import Ratio, agree, timed
from benchmarks.rivals.matmul import flop_rate
from rollrate.models.learning.examples import Examples, Loss
from rollrate.models.learning.loop import train
from rollrate.panel.states import OUTCOMES
from rollrate.settings.models import StateNetworkSettings

_BATCH, _BATCHES, _EPOCHS = 1_024, 50, 2
_FIELDS, _BUCKETS = 20, 26
_SQUARE = 2_048


def run(scale: float, scratch: Path) -> Iterator[Ratio]:
    settings = StateNetworkSettings(preset="deep", batch=_BATCH, epochs=_EPOCHS)
    rows, width = max(1, round(_BATCHES * scale)) * _BATCH, settings.layers[0]
    work = partial(train, _rows(rows, 0), _rows(rows // 4, 1), Loss.CROSS_ENTROPY, settings, seed=0)

    # A layer has one product forward and two backward, but the inputs need no gradient.
    sizes = [a * b for a, b in pairwise([_FIELDS * _BUCKETS, *settings.layers, len(OUTCOMES)])]
    flops = 2 * _EPOCHS * (rows * (3 * sum(sizes) - sizes[0]) + rows // 4 * sum(sizes))
    with FlopCounterMode(display=False) as counter:
        work()
    agreement = agree(
        "operations by formula and by torch's counter", abs(counter.get_total_flops() - flops), 0
    )

    ours = timed(work, 3)
    rate = max(flop_rate(*shape, flops / 4) for shape in ((_BATCH, width, width), (_SQUARE,) * 3))
    yield Ratio(
        f"training the {len(settings.layers)} × {width} network, batch {_BATCH:,}",
        f"`torch.matmul` at {rate / 1e9:.0f} GFLOP/s",
        ours.seconds,
        flops / rate,
        0.6,
        agreement,
    )


def _rows(count: int, seed: int) -> Examples:
    """One-hot buckets, weights, and outcomes that depend on the first field."""
    buckets = np.random.default_rng(seed).integers(_BUCKETS, size=(count, _FIELDS))
    x = np.eye(_BUCKETS, dtype=np.float32)[buckets].reshape(count, -1)
    outcomes, offsets = buckets[:, 0] % len(OUTCOMES), np.zeros((count, len(OUTCOMES)))
    return Examples(x, np.ones(count), outcomes, offsets, np.ones(count))
