"""What sampled current readings can be trusted for, on a bus or in a lab file."""

from typing import TypeVar

from gateway.core.arrays import Floats

LEAST_SUSPECT_JUMP_C = 2.0
_JUMP_C_PER_S = 13.0
_MOST_JUMP_C = 15.0
IMPOSSIBLE_C = 100.0
LOAD_MEMORY_S = 60.0
# A load is taken to hold still for about this long.
RESOLVED_S = 1.0

Number = TypeVar("Number", float, Floats)


def is_suspect(jump_c: float, gap_s: float) -> bool:
    """A jump this large in this time is held back until the next reading has been seen."""
    return abs(jump_c) > min(LEAST_SUSPECT_JUMP_C + _JUMP_C_PER_S * gap_s, _MOST_JUMP_C)


def was_spike(before: float, held: float, after: float) -> bool:
    return abs(after - held) > 0.5 * abs(held - before)


def mean_variance(step2: Number, recent_step2: Number, unresolved_share: Number) -> Number:
    """Variance of the mean current between two readings, from the squares of its steps."""
    return (step2 + recent_step2) * (0.007 + 0.39 * unresolved_share)
