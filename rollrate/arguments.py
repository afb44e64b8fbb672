"""Checks on the numbers that callers pass to the loss formulas."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]

# Costs can push a loss past the balance, but an average of more than three times it is a percentage.
LARGEST_MEAN_LGD = 3.0


def finite(name: str, value: ArrayLike) -> Floats:
    """A copy as floats, with nothing missing or infinite."""
    try:
        array = np.ma.filled(value.astype(float), np.nan) if isinstance(value, np.ma.MaskedArray) else value
        array = np.array(array, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold only numbers: {error}") from None
    refuse(name, array, ~np.isfinite(array), "a finite number")
    return array


def refuse(name: str, array: Floats, wrong: ArrayLike, expected: str) -> None:
    """Raise if any value is marked as wrong, and show the first."""
    positions = np.flatnonzero(wrong)
    if positions.size:
        first = positions[0]
        where = f" at position {first} ({positions.size:,} of {array.size:,} values)" if array.ndim else ""
        raise ValueError(f"{name} must be {expected}; got {array.flat[first]:g}{where}")


def not_negative(name: str, value: ArrayLike) -> Floats:
    array = finite(name, value)
    refuse(name, array, array < 0, "0 or more")
    return array


def fraction(name: str, value: ArrayLike) -> Floats:
    array = finite(name, value)
    refuse(name, array, (array < 0) | (array > 1), "a fraction from 0 to 1 (0.05 for 5%)")
    return array


def confidence(value: ArrayLike) -> Floats:
    array = finite("level", value)
    refuse("level", array, (array <= 0) | (array >= 1), "above 0 and below 1 (0.999 for 99.9%)")
    return array


def yearly_rate(value: ArrayLike) -> Floats:
    array = finite("rate", value)
    refuse("rate", array, np.abs(array) >= 1, "a fraction between -1 and 1 (0.05 for 5% a year)")
    return array


def loss_rate(name: str, value: ArrayLike, weights: Floats | None = None) -> Floats:
    """A loss given default, which may be negative or above 1 but is not a percentage."""
    array = finite(name, value)
    if array.size and (weights is None or weights.any()):
        mean = np.average(np.abs(array), weights=weights)
        if mean > LARGEST_MEAN_LGD:
            raise ValueError(f"{name} must be a fraction (0.45 for 45%); its mean size is {mean:g}")
    return array


def single(name: str, array: Floats) -> float:
    if array.ndim:
        raise ValueError(f"{name} must be one number; got an array of shape {array.shape}")
    return float(array)


def whole(name: str, value: float, least: int) -> int:
    number = single(name, finite(name, value))
    if number < least or not number.is_integer():
        raise ValueError(f"{name} must be a whole number, {least} or more; got {value}")
    return int(value)


def plain(array: ArrayLike) -> Any:
    """A float where the inputs were single numbers, and otherwise an array."""
    return float(np.asarray(array)) if np.ndim(array) == 0 else array


def shared_index(**columns: object) -> Any:
    """The index of the pandas arguments, if any. Values pair by position, so their indexes must agree."""
    found: tuple[str, Any] | None = None
    for name, column in columns.items():
        index: Any = getattr(column, "index", None)
        if not hasattr(index, "equals"):
            continue
        if found is None:
            found = name, index
        elif not index.equals(found[1]):
            raise ValueError(f"{found[0]} and {name} have different indexes; align them or pass arrays")
    return found[1] if found else None


def side_by_side(**columns: Floats) -> list[Floats]:
    """Columns of one length, with single numbers repeated to fill it."""
    shapes = {name: column.shape for name, column in columns.items() if column.ndim}
    distinct = set(shapes.values()) or {(1,)}
    shape = distinct.pop()
    if distinct or len(shape) > 1:
        got = ", ".join(f"{name} {each}" for name, each in shapes.items())
        raise ValueError(f"Each argument must be one number or a flat array of one shared length; got {got}")
    return [np.broadcast_to(column, shape) for column in columns.values()]


class Loans(NamedTuple):
    """What the loss distribution needs of each loan. `loss` is exposure × LGD."""

    loss: Floats
    pd: Floats
    correlation: Floats


def read_loans(exposure: ArrayLike, pd: ArrayLike, lgd: ArrayLike, correlation: ArrayLike) -> Loans:
    shared_index(exposure=exposure, pd=pd, lgd=lgd, correlation=correlation)
    exposures, pds, lgds, correlations = side_by_side(
        exposure=not_negative("exposure", exposure),
        pd=fraction("pd", pd),
        lgd=finite("lgd", lgd),
        correlation=fraction("correlation", correlation),
    )
    return Loans(exposures * loss_rate("lgd", lgds, exposures), pds, correlations)
