"""Loan tapes in; an audited panel, roll rates and loss distributions out.

The names in `__all__` are the public interface. Everything else may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rollrate.errors import TooLittleData
    from rollrate.models.chain import MarkovChain
    from rollrate.models.chain_tests import homogeneity_test, order_test
    from rollrate.models.clusters import assign_segments
    from rollrate.risk.basel import asset_correlation, risk_weight
    from rollrate.risk.correlation import fit_correlation
    from rollrate.risk.simulation import simulate_losses
    from rollrate.risk.standard import standard_cashflows
    from rollrate.risk.vasicek import Vasicek, herfindahl, portfolio_es, portfolio_var

__all__ = [
    "MarkovChain",
    "TooLittleData",
    "Vasicek",
    "asset_correlation",
    "assign_segments",
    "fit_correlation",
    "herfindahl",
    "homogeneity_test",
    "order_test",
    "portfolio_es",
    "portfolio_var",
    "risk_weight",
    "simulate_losses",
    "standard_cashflows",
]

# Loaded on first use, so that the command line starts quickly.
_MODULES = {
    "MarkovChain": "models.chain",
    "TooLittleData": "errors",
    "Vasicek": "risk.vasicek",
    "asset_correlation": "risk.basel",
    "assign_segments": "models.clusters",
    "fit_correlation": "risk.correlation",
    "herfindahl": "risk.vasicek",
    "homogeneity_test": "models.chain_tests",
    "order_test": "models.chain_tests",
    "portfolio_es": "risk.vasicek",
    "portfolio_var": "risk.vasicek",
    "risk_weight": "risk.basel",
    "simulate_losses": "risk.simulation",
    "standard_cashflows": "risk.standard",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'rollrate' has no attribute {name!r}")
    return getattr(import_module(f"rollrate.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
