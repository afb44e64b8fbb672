"""Roll rates."""

from assets.step import step
from resources.stored_book import StoredBook
from rollrate.models.transitions import TRANSITIONS, build_transitions
from rollrate.panel.tables import PANEL
from rollrate.tables import Frames


@step("chains", [TRANSITIONS], needs=[PANEL])
def transitions(book: StoredBook) -> Frames:
    with book.track("transitions") as run:
        matrix = build_transitions(book)
        run.params({"step_months": book.facts.step})
        seen = matrix.filter(basis="observed").select("from_state", "to_state", "probability")
        run.metrics(
            {"moves": int(matrix["n"].sum())} | {f"{start} to {end}": p for start, end, p in seen.rows()}
        )
        run.tables({"transitions": matrix})
    return {"transitions": matrix}


STEPS = (transitions,)
