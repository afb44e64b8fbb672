"""Sections on segments and roll rates."""

from rollrate.report.sections.chains import roll_rates

SECTIONS = (roll_rates.SECTION,)
