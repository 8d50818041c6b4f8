"""A first-order lag over unevenly spaced samples."""

import numpy as np
from scipy.linalg import solve_banded

from gateway.core.arrays import Floats


def lag(decay: Floats, target: Floats, initial: float = 0.0) -> Floats:
    """x[k] = decay[k] x[k-1] + (1 - decay[k]) target[k], solved as one bidiagonal system."""
    bands = np.ones((2, len(decay)))
    bands[1, :-1] = -decay[1:]
    forced = (1 - decay) * target
    forced[0] += decay[0] * initial
    return np.asarray(solve_banded((1, 0), bands, forced, check_finite=False))
