"""Array type names, and cheaper forms of some NumPy calls.

On a pack's few cells a call costs more than its arithmetic, and a step makes hundreds.
"""

from functools import cache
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


def constant(value: float) -> Floats:
    """NumPy converts a Python number at every use, which nearly doubles the cost of a call."""
    array = np.array(float(value))
    array.flags.writeable = False
    return array


ZERO, HALF, ONE, NAN = map(constant, (0, 0.5, 1, np.nan))


def clamp(values: Floats, low: Floats | float, high: Floats | float) -> Floats:
    """`np.clip`"""
    return np.minimum(np.maximum(values, low), high)


def some(flags: Bools) -> bool:
    """`flags.any()`"""
    return b"\1" in flags.tobytes()


def every(flags: Bools) -> bool:
    """`flags.all()`"""
    return b"\0" not in flags.tobytes()


_ones = cache(np.ones)


def sum_rows(rows: Floats) -> Floats:
    """`rows.sum(axis=0)`, of two axes."""
    total: Floats = _ones(len(rows)).dot(rows)
    return total


def for_each_cell(column: Floats, cell_count: int) -> Floats:
    """The same values for every cell, since arrays of one shape need no broadcasting."""
    return np.repeat(column[..., None], cell_count, axis=-1)
