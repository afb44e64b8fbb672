"""The section on pool prepayment."""

from collections.abc import Iterator

from rollrate.models.prepayment import tables as t
from rollrate.report.blocks import Block, Heading, Section
from rollrate.report.sections.models.common import champion_name
from rollrate.report.sections.prepayment import drivers, errors, outlook
from rollrate.storage.results import Results


def _blocks(book: Results) -> Iterator[Block]:
    champion = champion_name(book, "prepayment")
    if champion is None:
        return
    yield from outlook.blocks(book, champion)
    yield Heading("Where the champion errs, on test pools", folded=True)
    yield from errors.blocks(book, champion)
    yield Heading("What drives prepayment", folded=True)
    yield from drivers.blocks(book, champion)


SECTION = Section(
    "Pool prepayment",
    (t.POOL_FORECASTS, t.POOL_LASSO_PATH),
    _blocks,
    terms=(
        ("SMM", "Single monthly mortality: the share of the opening balance that is prepaid in a month."),
        ("CPR", "Conditional prepayment rate: SMM compounded over a year."),
        (
            "MAE",
            "Mean absolute error. It rewards forecasting zero for small pools, so read it with the bias.",
        ),
        ("Incentive", "A loan's rate less the market rate. The higher it is, the more refinancing saves."),
    ),
)
