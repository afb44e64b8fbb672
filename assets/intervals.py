"""The interval logits with competing risks."""

from assets.step import step
from resources.stored_book import StoredBook
from rollrate.features.build import FEATURES
from rollrate.models.survival.study import build_intervals
from rollrate.models.survival.tables import INTERVAL_BACKTEST, INTERVAL_LOGITS, TABLES
from rollrate.panel.tables import LOANS, PANEL
from rollrate.tables import Frames


@step("models", TABLES, needs=[FEATURES, PANEL, LOANS], title="interval logits")
def intervals(book: StoredBook) -> Frames:
    with book.track("interval logits") as run:
        frames = build_intervals(book)
        terms = frames[INTERVAL_LOGITS.name]["term"].unique(maintain_order=True)
        run.params({"terms": ", ".join(terms), "min_events": book.settings.models.min_events})
        run.metrics(
            {
                f"{row['model']} {row['event']} by {row['age']} {side}": row[side]
                for row in frames[INTERVAL_BACKTEST.name].to_dicts()
                for side in ("predicted", "observed")
            }
        )
        run.tables(frames)
    return frames


STEPS = (intervals,)
