"""What the pack will deliver before its first cell reaches the lower limit."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.model.tables import CellTables
from gateway.core.monitor.loads import Loads
from gateway.core.monitor.rundown import Rundown
from gateway.core.monitor.touches import Forecast, Touches, strain_of
from gateway.core.monitor.view import View
from gateway.core.values.part import Part

_TOUCH_V = 0.02  # a BMS's own limit lies about this near the datasheet's
_RENEWED_S = 300.0  # a pack's temperature and resistances change no faster
_LEAST_FULL_SHARE = 0.05  # of the energy at rest, so that a pack that gives nothing has a scale


class Outlook(NamedTuple):
    """NaN while no cell is known."""

    left_kwh: float = math.nan
    left_sigma_kwh: float = math.nan
    left_ah: float = math.nan
    usable_kwh: float = math.nan
    """From full, at the usual load and temperature."""
    usable_sigma_kwh: float = math.nan
    balancing_gain_kwh: float = math.nan


class _Rundowns(NamedTuple):
    recent: Rundown
    usual: Rundown
    tables: CellTables
    time_s: float


@dataclass
class Forecaster(Part):
    loads: Loads = field(default_factory=Loads)
    touches: Touches = field(default_factory=Touches)
    rundowns: _Rundowns | None = None

    def add(self, view: View) -> None:
        snapshot = view.snapshot
        touches = self.touches
        if snapshot.sample.after_gap or math.isnan(snapshot.current_a + view.string.soc):
            touches.marks = ()
            self.rundowns = None
            return
        rated_ah = view.pack.model.capacity_ah
        self.loads.add(snapshot.discharged_as, view.lags_a, view.temperature_c, rated_ah)
        touches.given_kwh += view.discharged_kwh
        if snapshot.current_a <= 0:
            touches.note_charge(view.string.soc)
        elif view.seen.lowest_v < _limit_v(view) + _TOUCH_V:
            if touches.marks:
                touches.touch(self._left(view)[0])
        elif touches.is_mark_due(view.string.soc):
            touches.mark(self._left(view)[0], view.string.soc)

    def outlook(self, view: View) -> Outlook:
        estimate = view.estimate
        if math.isnan(view.string.soc):
            return Outlook()
        left, left_ah = self._left(view)
        left_kwh, left_sigma_kwh = self.touches.corrected(left)
        rundowns = self._rundowns(view)
        capacity_ah = estimate.capacity_ah[estimate.known]
        _, full_wh = rundowns.usual.left(_when_full(view), capacity_ah)
        _, balanced_wh = rundowns.usual.left(np.ones_like(capacity_ah), capacity_ah)
        full = _forecast(view, full_wh, full_wh, rundowns.usual, 0.0)
        return Outlook(
            left_kwh,
            left_sigma_kwh,
            left_ah * left_kwh / left.left_kwh if left.left_kwh > 0 else 0.0,
            *self.touches.corrected(full),
            view.series * max(balanced_wh - full_wh, 0.0) / 1000,
        )

    def _left(self, view: View) -> tuple[Forecast, float]:
        """With the ampere-hours."""
        estimate = view.estimate
        rundowns = self._rundowns(view)
        capacity_ah = estimate.capacity_ah[estimate.known]
        left_ah, left_wh = rundowns.recent.left(estimate.soc[estimate.known], capacity_ah)
        _, full_wh = rundowns.recent.left(_when_full(view), capacity_ah)
        return _forecast(view, left_wh, full_wh, rundowns.recent, view.string.soc_sigma), left_ah

    def _rundowns(self, view: View) -> _Rundowns:
        estimate = view.estimate
        now_s = view.snapshot.time_s
        last = self.rundowns
        loads = self.loads.expected(view.temperature_c, view.pack.model.capacity_ah)
        if (
            last is None
            or now_s - last.time_s >= _RENEWED_S
            or last.tables is not estimate.tables
            or last.recent.load.seen_soc != loads[0].seen_soc
            or len(last.recent.last_soc) != np.count_nonzero(estimate.known)
        ):
            recent, usual = (
                Rundown.of(estimate, view.temperature_c, load, _limit_v(view)) for load in loads
            )
            last = _Rundowns(recent, usual, estimate.tables, now_s)
            self.rundowns = last
        return last


def _forecast(
    view: View, left_wh: float, full_wh: float, rundown: Rundown, sigma: float
) -> Forecast:
    """The watt-hours are the mean cell's, and `sigma` is the SoC's."""
    pack = view.string
    full_wh = max(full_wh, _LEAST_FULL_SHARE * pack.capacity_ah * _limit_v(view))
    load = rundown.load
    strain = strain_of(load.peak_a[-1] / pack.capacity_ah, load.temperature_c)
    by_capacity = left_wh / full_wh * view.capacity_sigma_ah / pack.capacity_ah
    scale = view.series / 1000
    variance = sigma**2 + by_capacity**2
    return Forecast(scale * left_wh, scale * full_wh, strain, rundown.last_soc_sigma, variance)


def _when_full(view: View) -> Floats:
    """Each known cell's SoC when the first of them is full."""
    estimate = view.estimate
    room_ah = view.string.capacity_ah - view.string.available_ah
    return (estimate.soc + room_ah / estimate.capacity_ah)[estimate.known]


def _limit_v(view: View) -> float:
    return view.pack.limits.cell_min_v or view.model.voltage_min_v
