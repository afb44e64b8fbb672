"""The report's sections, in reading order."""

from rollrate.report.sections import chains, intervals, models, portfolio, prepayment, quality, risk

SECTIONS = (
    portfolio.SECTION,
    quality.SECTION,
    *chains.SECTIONS,
    intervals.SECTION,
    *models.SECTIONS,
    prepayment.SECTION,
    *risk.SECTIONS,
)
