"""A block: the steps since the filters last ran. It ends with an interval, or when it is full."""

from typing import NamedTuple

from gateway.core.estimation.averaging import Averager
from gateway.core.values.sample import Sample

MOST_STEPS = 32
"""Each holds a dozen values of every cell, so this bounds the memory."""


class Counted(NamedTuple):
    """One step's sample, and the count and the load just after it."""

    sample: Sample
    averager: Averager


Block = tuple[Counted, ...]
"""Only its first step can follow a gap."""
