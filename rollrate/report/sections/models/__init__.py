"""Sections on the forecasting models and their validation."""

from rollrate.report.sections.models import monthly, overview, state

SECTIONS = (overview.SECTION, monthly.SECTION, state.SECTION)
