"""pandas and SciPy's functions, loaded when first used. A run that keeps every result needs neither.

A module that a step imports takes them from here. If it names pandas in an annotation, it also needs
`from __future__ import annotations`.
"""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any


@cache
def _load(module: str, name: str) -> Any:
    return getattr(import_module(module), name)


def _function(module: str, name: str) -> Callable[..., Any]:
    return lambda *arguments, **options: _load(f"scipy.{module}", name)(*arguments, **options)


class _Pandas:
    def __getattr__(self, name: str) -> Any:
        return _load("pandas", name)


if TYPE_CHECKING:
    import pandas
else:
    pandas = _Pandas()

block_diag = _function("linalg", "block_diag")
Bounds = _function("optimize", "Bounds")
brentq = _function("optimize", "brentq")
lsq_linear = _function("optimize", "lsq_linear")
minimize = _function("optimize", "minimize")
minimize_scalar = _function("optimize", "minimize_scalar")
betainc = _function("special", "betainc")
chdtrc = _function("special", "chdtrc")
chdtri = _function("special", "chdtri")
expit = _function("special", "expit")
log_expit = _function("special", "log_expit")
log_ndtr = _function("special", "log_ndtr")
logit = _function("special", "logit")
ndtr = _function("special", "ndtr")
ndtri = _function("special", "ndtri")
owens_t = _function("special", "owens_t")
