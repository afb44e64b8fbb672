"""The report's sections, in reading order."""

from rollrate.report.sections import chains, portfolio, quality, risk

SECTIONS = (portfolio.SECTION, quality.SECTION, *chains.SECTIONS, *risk.SECTIONS)
