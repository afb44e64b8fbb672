"""Sections on cash flows, losses and capital."""

from rollrate.report.sections.risk import accounts, allowance, backtest, cash_flows, doubt, losses, scenarios

SECTIONS = (
    *(scenarios.SECTION, cash_flows.SECTION, backtest.SECTION),
    *(allowance.SECTION, doubt.SECTION, accounts.SECTION, losses.SECTION),
)
