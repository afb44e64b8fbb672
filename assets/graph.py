"""Every step, and how they depend on each other."""

from assets import chains, intervals, models, panel, prepayment, report, risk, tapes, validation
from assets.step import Step
from rollrate.errors import InputError
from rollrate.settings.base import suggest

STEPS: tuple[Step, ...] = (
    *tapes.STEPS,
    *panel.STEPS,
    *chains.STEPS,
    *intervals.STEPS,
    *models.STEPS,
    *prepayment.STEPS,
    *validation.STEPS,
    *risk.STEPS,
    *report.STEPS,
)
STEP_OF = {table.name: step for step in STEPS for table in step.tables}


def steps_until(asset: str) -> list[Step]:
    """The step that builds an asset, and all that it needs."""
    if asset not in STEP_OF:
        raise InputError(f"There is no asset {asset}. {suggest(asset, STEP_OF)}")
    wanted, waiting = set(), [STEP_OF[asset]]
    while waiting:
        step = waiting.pop()
        if step.name not in wanted:
            wanted.add(step.name)
            waiting += [STEP_OF[need.name] for need in step.needs]
    return [step for step in STEPS if step.name in wanted]
