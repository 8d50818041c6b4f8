"""The voltages and limits on a bus in; the number of cells in series out."""

import math
from collections import deque
from statistics import median_high

import numpy as np

from gateway.core.model.cell import CellModel
from gateway.core.model.rest import IDLE_C
from gateway.core.values.findings import Verdict

_VOTES = 31
_RATIO_TOLERANCE = 0.015
_READINGS_TO_CHANGE = 5
_FIRST_READINGS = 10
_READINGS_TO_DOUBT = 10
_LONGEST_INTERVAL_S = 60.0
_SOME_DISCHARGE = 0.03
_MUCH_CHARGE = 0.3
_MARGIN_V = 0.03
_FITS_V = 0.07
_MISFITS_V = 0.12


class SeriesFinder:
    """Takes each pack voltage with what else is known, and keeps `count`, or 0 while it has none.

    The pack voltage over a cell's settles it. Without a cell's, the count is the first of `among`
    until the chemistry rules that out: 52.4 V is both 15 full LFP cells and 16 nearly empty ones.
    """

    def __init__(self, model: CellModel, among: list[int]) -> None:
        self._model = model
        self._among = among
        self.count = among[0] if among else 0
        self._ocv_v = model.at_25_c(model.ocv_v)
        self._low_v, self._high_v, self._top_v = map(self._rested_v, (0.1, 0.9, 0.97))
        self._votes: deque[int] = deque(maxlen=_VOTES)
        self._is_settled = False
        self._readings = self._against = self._doubts = 0
        self._charge_limit_v = math.nan
        self._doubted = False
        self._time_s = math.inf
        self._moved = 0.0

    def compare(self, pack_v: float, cell_v: float) -> None:
        ratio = pack_v / cell_v
        near = (count for count in self._among if abs(ratio / count - 1) < _RATIO_TOLERANCE)
        if (vote := next(near, round(ratio))) < 1:
            return
        self._votes.append(vote)
        unanimous = self._votes.count(vote) == _VOTES
        # Behind an open contactor the pack voltage reads low, but nothing makes it read high.
        if not self._is_settled or (unanimous and vote > self.count):
            self.count = median_high(self._votes)
            self._is_settled = unanimous

    def bound(self, time_s: float, pack_v: float, current_a: float, charge_limit_v: float) -> None:
        """NaN is a value that is not known."""
        self._count_charge(time_s, current_a / self._model.capacity_ah)
        # A BMS lowers its limit when it is full or cold, so only the highest tells.
        self._charge_limit_v = float(np.fmax(self._charge_limit_v, charge_limit_v))
        self._readings += 1
        possible = [count for count in self._among if self._is_possible(count, pack_v)]
        if self._votes or self.count in possible or not possible:
            self._against = 0
            return
        self._against += 1
        if self._against >= _READINGS_TO_CHANGE or self._readings <= _FIRST_READINGS:
            self.count = possible[0]
            self._against = 0

    def doubt(
        self, time_s: float, pack_v: float, current_a: float, bms_soc_pct: float
    ) -> list[Verdict]:
        """The BMS's SoC never enters an estimate, so it can only suggest another count."""
        if not (10 <= bms_soc_pct <= 80 and -IDLE_C <= current_a / self._model.capacity_ah < 0.2):
            return []
        expected_v = self._rested_v(bms_soc_pct / 100)
        best = min(self._among, key=lambda count: abs(pack_v / count - expected_v))
        miss_v, best_miss_v = (abs(pack_v / count - expected_v) for count in (self.count, best))
        misfits = miss_v > _MISFITS_V and best_miss_v < _FITS_V and not self._votes
        self._doubts = self._doubts + 1 if misfits else 0
        doubted = self._doubts >= _READINGS_TO_DOUBT or (self._doubted and best != self.count)
        if doubted == self._doubted:
            return []
        self._doubted = doubted
        text = (
            f"{pack_v:.1f} V at the BMS's {bms_soc_pct:.0f} % fits {best} cells, not the "
            f"{self.count} assumed. If the pack has {best}, set series = {best}."
        )
        evidence = {"assumed": float(self.count), "suggested": float(best)}
        return [Verdict("series_doubtful", doubted, text, evidence, time_s=time_s)]

    def _is_possible(self, count: int, pack_v: float) -> bool:
        cell_v = pack_v / count
        limit_v = self._charge_limit_v / count
        most_v = self._model.voltage_max_v + _MARGIN_V
        return not (
            cell_v > most_v
            or limit_v > most_v
            or limit_v < self._high_v
            or (self._moved > _SOME_DISCHARGE and cell_v > self._top_v + _MARGIN_V)
            or (self._moved < -_MUCH_CHARGE and cell_v < self._low_v - _MARGIN_V)
        )

    def _count_charge(self, time_s: float, rate_c: float) -> None:
        """The share of the capacity discharged since the current last turned or went unseen."""
        interval_s = time_s - self._time_s
        self._time_s = time_s
        is_seen = 0 <= interval_s <= _LONGEST_INTERVAL_S and abs(rate_c) >= IDLE_C
        goes_on = is_seen and rate_c * self._moved >= 0
        self._moved = self._moved + rate_c * interval_s / 3600 if goes_on else 0.0

    def _rested_v(self, soc: float) -> float:
        return float(np.interp(soc, self._model.ocv_soc, self._ocv_v))
