"""Loan tapes in; an audited panel, roll rates and loss distributions out.

The names in `__all__` are the public interface. Everything else may change between releases.
Their examples run in a folder made by `rollrate synth . --loans 1500` and `rollrate demo`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rollrate.book import Book, open_book, read_book
    from rollrate.capital.basel import asset_correlation, risk_weight
    from rollrate.capital.correlation import fit_correlation
    from rollrate.capital.simulation import simulate_losses
    from rollrate.capital.vasicek import Vasicek, herfindahl, portfolio_es, portfolio_var
    from rollrate.cashflows.standard import standard_cashflows
    from rollrate.errors import InputError, TooLittleData
    from rollrate.estimators import PrepaymentModel, TransitionLogit, TransitionNetwork, TwelveMonthModel
    from rollrate.models.chains.chi_squared import homogeneity_test, order_test
    from rollrate.models.chains.markov import MarkovChain
    from rollrate.models.segments.clusters import assign_segments
    from rollrate.projection import project
    from rollrate.settings.risk import Shock

__all__ = [
    "Book",
    "InputError",
    "MarkovChain",
    "PrepaymentModel",
    "Shock",
    "TooLittleData",
    "TransitionLogit",
    "TransitionNetwork",
    "TwelveMonthModel",
    "Vasicek",
    "asset_correlation",
    "assign_segments",
    "fit_correlation",
    "herfindahl",
    "homogeneity_test",
    "open_book",
    "order_test",
    "portfolio_es",
    "portfolio_var",
    "project",
    "read_book",
    "risk_weight",
    "simulate_losses",
    "standard_cashflows",
]

# Loaded on first use, so that the command line starts quickly.
_MODULES = {
    "Book": "book",
    "InputError": "errors",
    "MarkovChain": "models.chains.markov",
    "PrepaymentModel": "estimators",
    "Shock": "settings.risk",
    "TooLittleData": "errors",
    "TransitionLogit": "estimators",
    "TransitionNetwork": "estimators",
    "TwelveMonthModel": "estimators",
    "Vasicek": "capital.vasicek",
    "asset_correlation": "capital.basel",
    "assign_segments": "models.segments.clusters",
    "fit_correlation": "capital.correlation",
    "herfindahl": "capital.vasicek",
    "homogeneity_test": "models.chains.chi_squared",
    "open_book": "book",
    "order_test": "models.chains.chi_squared",
    "portfolio_es": "capital.vasicek",
    "portfolio_var": "capital.vasicek",
    "project": "projection",
    "read_book": "book",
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
