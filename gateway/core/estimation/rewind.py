"""What is kept for going back: a few earlier states, and the blocks since them in brief.

Both are thinned so that their ages are spaced geometrically.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from gateway.core.estimation.averaging import Averager
from gateway.core.estimation.bar_delta import BarDelta
from gateway.core.estimation.state import FilterState
from gateway.core.values.findings import Onset
from gateway.core.values.sample import Sample
from gateway.core.values.timing import LONG_SILENCE_S

MOST_STATES = 10
MOST_BLOCKS = 40
SPACING_S = 10.0
SPAN_S = 8 * 3600.0


class Earlier(NamedTuple):
    filters: FilterState
    under: BarDelta

    @property
    def time_s(self) -> float:
        return self.filters.time_s


class KeptBlock(NamedTuple):
    """The running count at a block's end, and its last readings.

    So a block that is thinned out becomes part of the next, and a replay sees a slow bus.
    """

    time_s: float
    averager: Averager
    readings: NDArray[np.float32] | None = None
    """By cell: the voltage, the current of that moment and its variance, and the temperature."""

    @classmethod
    def of(cls, state: FilterState, last: Sample) -> "KeptBlock":
        readings = last.voltage_v, last.current_a, last.current_variance_a2, last.temperature_c
        return cls(state.time_s, state.averager, np.array(readings, np.float32))


Kept = TypeVar("Kept", Earlier, KeptBlock)


def with_newest(kept: Sequence[Kept], newest: Kept, most: int) -> tuple[Kept, ...]:
    """One stays from before the span, so that a rewind can reach back over all of it."""
    items = list(kept)
    items.append(newest)
    if len(items) > 1 and newest.time_s - items[1].time_s > SPAN_S:
        del items[0]
    if len(items) > most:
        ages_s = [newest.time_s - each.time_s + 1 for each in items]
        ratios = [older / younger for older, younger in zip(ages_s, ages_s[2:], strict=False)]
        del items[1 + ratios.index(min(ratios))]
    return tuple(items)


def replayed(
    start: FilterState, blocks: Sequence[KeptBlock], onset: Onset, capacity_ah: float
) -> Iterator[tuple[float, Sample]]:
    """The time and a sample for each block since `start`, without the signals that were false."""
    before = KeptBlock(start.time_s, start.averager)
    for block in blocks:
        if block.time_s <= before.time_s:
            continue
        is_late = block.time_s >= onset.time_s
        sample = _between(before, block, len(start.cells.known))
        if is_late and onset.of_voltages:
            sample = sample._replace(voltage_v=math.nan * sample.voltage_v)
        if is_late and onset.of_current:
            sample = sample.without_current(capacity_ah)
        yield block.time_s, sample
        before = block


def _between(before: KeptBlock, block: KeptBlock, cell_count: int) -> Sample:
    elapsed_s = block.time_s - before.time_s
    since = block.averager.total.minus(before.averager.total)
    asleep_s = min(block.averager.slept_s - before.averager.slept_s, elapsed_s)
    has_woken = block.averager.awake_s < since.elapsed_s - LONG_SILENCE_S
    sample = Sample.asleep(cell_count, asleep_s)
    sample = sample.with_mean_current(since.charge_as / elapsed_s, since.measured_s / elapsed_s)
    sample = sample._replace(
        elapsed_s=np.full(cell_count, elapsed_s),
        mean_variance_a2=np.full(cell_count, max(since.charge_variance_as2, 0) / elapsed_s**2),
        after_gap=has_woken or asleep_s > LONG_SILENCE_S,
    )
    if block.readings is None:
        return sample
    voltage_v, current_a, variance_a2, temperature_c = block.readings.astype(float)
    return sample._replace(
        voltage_v=voltage_v,
        current_a=current_a,
        current_variance_a2=variance_a2,
        temperature_c=temperature_c,
    )
