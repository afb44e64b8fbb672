"""Sections on segments, roll rates and modifications."""

from rollrate.report.sections.chains import long_run, modifications, roll_rates, segments

SECTIONS = (segments.SECTION, roll_rates.SECTION, long_run.SECTION, modifications.SECTION)
