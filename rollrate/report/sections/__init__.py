"""The report's sections, in reading order: the results, and then the evidence for them."""

from rollrate.report.sections import chains, intervals, models, portfolio, prepayment, products, quality
from rollrate.report.sections.risk import accounts, allowance, backtest, cash_flows, doubt, losses, scenarios

RESULTS = (
    *(allowance.SECTION, doubt.SECTION, accounts.SECTION, portfolio.SECTION, products.SECTION),
    *(scenarios.SECTION, cash_flows.SECTION, losses.SECTION, *chains.SECTIONS),
)
VALIDATION = (quality.SECTION, backtest.SECTION, *models.SECTIONS, prepayment.SECTION, intervals.SECTION)
SECTIONS = (*RESULTS, *VALIDATION)
