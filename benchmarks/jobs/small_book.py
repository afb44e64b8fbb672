"""The whole command on Fannie Mae's sample of 8 loans, which is nearly all fixed costs, against the release.

The sample is the folder `fannie-sample` in ROLLRATE_SAMPLES. Without that, 8 synthetic loans stand in.
"""

import os
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Ratio
from benchmarks.release import both_run
from rollrate.synthetic import write_book


def run(scale: float, scratch: Path) -> Iterator[Ratio]:
    if samples := os.environ.get("ROLLRATE_SAMPLES"):
        tapes, title = Path(samples).resolve() / "fannie-sample", "Fannie Mae's sample"
    else:
        write_book(scratch, "fannie-108", loans=8)
        tapes, title = scratch / "tapes", "8 synthetic loans, in place of Fannie Mae's sample"
    (scratch / "no-macro").mkdir()
    yield both_run(f"first run on {title}", 2.5, tapes, scratch / "no-macro", scratch)
