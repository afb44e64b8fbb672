"""Sections on cash flows, losses and capital."""

from rollrate.report.sections.risk import allowance, backtest, cash_flows, losses, scenarios

SECTIONS = (scenarios.SECTION, cash_flows.SECTION, backtest.SECTION, allowance.SECTION, losses.SECTION)
