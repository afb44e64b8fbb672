"""Loan tapes in; an audited panel, roll rates and loss distributions out.

The names in `__all__` are the public interface. Everything else may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rollrate.models.chain import MarkovChain
    from rollrate.models.chain_tests import homogeneity_test
    from rollrate.risk.simulation import simulate_losses
    from rollrate.risk.standard import standard_cashflows
    from rollrate.risk.vasicek import Vasicek

__all__ = ["MarkovChain", "Vasicek", "homogeneity_test", "simulate_losses", "standard_cashflows"]

# Loaded on first use, so that the command line starts quickly.
_MODULES = {
    "MarkovChain": "models.chain",
    "Vasicek": "risk.vasicek",
    "homogeneity_test": "models.chain_tests",
    "simulate_losses": "risk.simulation",
    "standard_cashflows": "risk.standard",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'rollrate' has no attribute {name!r}")
    return getattr(import_module(f"rollrate.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
