"""The report's sections, in reading order. Each module has one `SECTION`."""

from rollrate.report.sections import losses, portfolio, quality, roll_rates

SECTIONS = (
    portfolio.SECTION,
    quality.SECTION,
    roll_rates.SECTION,
    losses.SECTION,
)
