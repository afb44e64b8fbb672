"""`rollrate.project` with the monthly champion that default settings choose, against the same with the logit."""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import rollrate
from benchmarks.harness import Ratio, agree, timed
from rollrate.synthetic import write_book


def run(scale: float, scratch: Path) -> Iterator[Ratio]:
    write_book(scratch, "freddie", loans=max(round(20_000 * scale), 1_000))
    with warnings.catch_warnings(action="ignore"):
        # The simulated bands would hide the difference between the models.
        book = rollrate.read_book(
            scratch / "tapes", macro=scratch / "macro", settings={"projection.paths": 0}
        )
        name = book.table("monthly_model")["model"].item()
        models = (None, rollrate.TransitionLogit().fit(book))
        ours, logit = (timed(partial(rollrate.project, book, model), repeats=3) for model in models)
        live = book.table("loans")["standing"].eq("live").sum()
    gap = ours.answer.cash_flows["interest"].sum() / logit.answer.cash_flows["interest"].sum() - 1
    job = f"projection with the default champion, the {name}, {live:,} loans"
    yield Ratio(
        job, "the logit's", ours.seconds, logit.seconds, 0.33, agree("interest, as a share,", abs(gap), 0.5)
    )
