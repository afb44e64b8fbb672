"""The report's sections, in reading order."""

from rollrate.report.sections import chains, models, portfolio, quality, risk

SECTIONS = (portfolio.SECTION, quality.SECTION, *chains.SECTIONS, *models.SECTIONS, *risk.SECTIONS)
