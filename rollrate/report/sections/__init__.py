"""The report's sections, in reading order."""

from rollrate.report.sections import chains, intervals, models, portfolio, prepayment, products, quality, risk

SECTIONS = (
    portfolio.SECTION,
    products.SECTION,
    quality.SECTION,
    *chains.SECTIONS,
    intervals.SECTION,
    *models.SECTIONS,
    prepayment.SECTION,
    *risk.SECTIONS,
)
