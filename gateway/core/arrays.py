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
