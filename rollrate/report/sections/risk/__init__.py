"""Sections on cash flows, losses and capital."""

from rollrate.report.sections.risk import losses

SECTIONS = (losses.SECTION,)
