"""Losses and capital."""

from assets.step import step
from resources.stored_book import StoredBook
from rollrate.models.transitions import TRANSITIONS
from rollrate.panel.tables import LOANS
from rollrate.risk.losses import LOSS_ASSUMPTIONS, LOSS_CURVE, LOSS_INPUTS, LOSS_SUMMARY, build_losses
from rollrate.tables import Frames


@step("risk", [LOSS_SUMMARY, LOSS_ASSUMPTIONS, LOSS_INPUTS, LOSS_CURVE], needs=[LOANS, TRANSITIONS])
def losses(book: StoredBook) -> Frames:
    return build_losses(book)


STEPS = (losses,)
