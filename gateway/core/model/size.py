"""Whether a capacity is that of another pack than was thought. A share is one over another."""

import math

USUAL_SHARE = 0.65, 1.25
"""A pack holds this share of its nameplate: less is scrap, and more is not sold."""
_LEAST_STEP = math.log(1.15)  # one string of eight; ageing and temperature do less


def is_another_size(share: float, sigma: float = 0.0) -> bool:
    """`share` is the capacity over the nameplate's, and `sigma` that of its log."""
    return not USUAL_SHARE[0] * math.exp(-sigma) < share < USUAL_SHARE[1] * math.exp(sigma)


def has_stepped(share: float, sigma: float = 0.0) -> bool:
    """`share` is one capacity of a pack over an earlier one: was a string added or lost?"""
    return abs(math.log(share)) > _LEAST_STEP + 2 * sigma
