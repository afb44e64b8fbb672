"""Loan tapes in; an audited panel, roll rates and loss distributions out.

The names in `__all__` are the public interface. Everything else may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rollrate.capital.basel import asset_correlation, risk_weight
    from rollrate.capital.correlation import fit_correlation
    from rollrate.capital.simulation import simulate_losses
    from rollrate.capital.vasicek import Vasicek, herfindahl, portfolio_es, portfolio_var
    from rollrate.cashflows.standard import standard_cashflows
    from rollrate.errors import TooLittleData
    from rollrate.models.chains.chi_squared import homogeneity_test, order_test
    from rollrate.models.chains.markov import MarkovChain
    from rollrate.models.segments.clusters import assign_segments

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
    "MarkovChain": "models.chains.markov",
    "TooLittleData": "errors",
    "Vasicek": "capital.vasicek",
    "asset_correlation": "capital.basel",
    "assign_segments": "models.segments.clusters",
    "fit_correlation": "capital.correlation",
    "herfindahl": "capital.vasicek",
    "homogeneity_test": "models.chains.chi_squared",
    "order_test": "models.chains.chi_squared",
    "portfolio_es": "capital.vasicek",
    "portfolio_var": "capital.vasicek",
    "risk_weight": "capital.basel",
    "simulate_losses": "capital.simulation",
    "standard_cashflows": "cashflows.standard",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'rollrate' has no attribute {name!r}")
    return getattr(import_module(f"rollrate.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
