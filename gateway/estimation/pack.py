"""A series string's state from its cells'."""

import math
from typing import NamedTuple

import numpy as np

from gateway.arrays import Floats

# The displayed SoC takes up a correction at no more than this rate.
_DISPLAY_SOC_PER_S = 0.005 / 60


class PackState(NamedTuple):
    soc: float
    soc_sigma: float
    available_ah: float
    capacity_ah: float
    emptiest: int
    """The cell that runs out first."""


UNKNOWN = PackState(math.nan, math.nan, math.nan, math.nan, 0)


def pack_state(
    soc: Floats, soc_sigma: Floats, capacity_ah: Floats, capacity_sigma_ah: Floats
) -> PackState:
    """What the string can give, over that plus what it can take. One cell limits each."""
    known = np.isfinite(soc)
    if not known.any():
        return UNKNOWN
    available_ah = soc * capacity_ah
    room_ah = capacity_ah - available_ah
    emptiest, fullest = (
        int(np.where(known, ah, np.inf).argmin()) for ah in (available_ah, room_ah)
    )
    usable_ah = available_ah.item(emptiest) + room_ah.item(fullest)
    share = available_ah.item(emptiest) / usable_ah if usable_ah > 0 else 0.0
    # The cells share a model and a sensor, so their errors add up rather than average out.
    sigma = (1 - share) * soc_sigma.item(emptiest) + share * soc_sigma.item(fullest)
    if emptiest != fullest:
        # Between two cells, the ratio of their capacities matters too.
        ratio_sigma = capacity_sigma_ah.item(emptiest) / capacity_ah.item(emptiest)
        sigma = math.hypot(sigma, share * (1 - share) * ratio_sigma)
    return PackState(share, sigma, available_ah.item(emptiest), usable_ah, emptiest)


def follow_display(display: float, target: float, counted: float, elapsed_s: float) -> float:
    """An SoC that never jumps: it moves with the counted charge, and slowly toward the estimate."""
    if math.isnan(display) or math.isnan(target):
        return target if math.isnan(display) else display
    most = _DISPLAY_SOC_PER_S * min(elapsed_s, 60)
    moved = display + counted
    return min(1.0, max(0.0, moved + min(most, max(-most, target - moved))))
