"""Array type names, and a median."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]
Ints = NDArray[np.intp]
Bytes = NDArray[np.uint8]
Unsigned = NDArray[np.uint64]
Value = TypeVar("Value", float, Floats)
"""One number, or an array of them."""


def middle(values: Floats) -> float:
    """The median. On a pack's few cells, `np.median` spends twenty times as long."""
    ordered = np.sort(values)
    return (ordered.item((len(values) - 1) // 2) + ordered.item(len(values) // 2)) / 2


def row_extremes(values: Floats) -> tuple[Floats, Floats]:
    """The lowest and the highest of those that are known, along the last axis."""
    return np.fmin.reduce(values, -1, initial=np.nan), np.fmax.reduce(values, -1, initial=np.nan)


def row_means(values: Floats) -> Floats:
    """Likewise their mean."""
    is_known = np.isfinite(values)
    count = is_known.sum(axis=-1)
    return np.asarray(np.where(is_known, values, 0).sum(axis=-1) / np.where(count, count, np.nan))


def extremes(values: Floats) -> tuple[float, float]:
    lowest, highest = row_extremes(values)
    return float(lowest), float(highest)


def mean_of_known(values: Floats) -> float:
    return float(row_means(values))
