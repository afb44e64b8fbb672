"""The projection step with the monthly champion that default settings choose, and with the logit in its place.

A network whose correction to the logit does not help drops it, and is then as quick. So one that keeps it is timed too.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.harness import Ratio, Timed, agree, timed
from rollrate.models.learning.model import Model, Saved
from rollrate.settings import load_settings
from rollrate.steps.cash_flows import projection
from rollrate.steps.memory import MemoryResults
from rollrate.steps.models import MONTHLY, monthly
from rollrate.synthetic import write_book


def run(scale: float, scratch: Path) -> Iterator[Ratio]:
    loans = max(round(20_000 * scale), 1_000)
    write_book(scratch, "freddie", loans)
    # The simulated bands would hide the difference between the models.
    settings = load_settings(scratch / "tapes", projection={"paths": 0})
    book = MemoryResults("book", scratch / "tapes", scratch / "macro", None, settings)
    book.build(projection)
    files = book.build(monthly).files
    champion, training = MONTHLY.champion.load(files.get), MONTHLY.training.load(files.get)
    assert champion and training

    def interest(saved: Saved) -> float:
        files.update(MONTHLY.champion.dump(saved))
        del book.held[projection.name]
        return float(book["projection"]["interest"].sum())

    def timed_with(name: str, model: Model) -> Timed[float]:
        return timed(partial(interest, champion.model_copy(update={"name": name, "model": model})), repeats=3)

    theirs = timed_with("logit", training.models["logit"])
    network = training.models["network"].model_copy(update={"temperature": 1.0})
    for job, name, model in (
        (f"the default champion, the {champion.name}", champion.name, champion.model),
        ("a network that keeps its correction", "network", network),
    ):
        ours = timed_with(name, model)
        agreement = agree("interest, as a share,", abs(ours.answer / theirs.answer - 1), 0.5)
        job = f"projection with {job}, on a book of {loans:,} loans"
        yield Ratio(job, "the logit's", ours.seconds, theirs.seconds, 0.33, agreement)
