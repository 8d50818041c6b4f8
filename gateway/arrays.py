"""Array type names."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]
Ints = NDArray[np.intp]
Bytes = NDArray[np.uint8]
Unsigned = NDArray[np.uint64]


def clamp(values: Floats, low: Floats | float, high: Floats | float) -> Floats:
    """`np.clip` without its call overhead, which is felt on small arrays."""
    return np.minimum(np.maximum(values, low), high)
