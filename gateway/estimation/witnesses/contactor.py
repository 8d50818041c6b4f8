"""A witness for a pack voltage that is measured beyond an open contactor."""

import math

from gateway.estimation.estimate import Estimate
from gateway.estimation.witnesses.testimony import Testimony, without_voltages
from gateway.values.description import PackDescription
from gateway.values.findings import Verdict
from gateway.values.snapshot import Snapshot

_IDLE_C = 0.01
_FASTEST_FALL_V_PER_S, _MARGIN_V, _RELAXATION_V, _OPEN_BY_V = 0.001, 0.03, 0.25, 0.45
_LINK_SHARE, _NAMED_AFTER_S = 0.8, 3.0
_TEXT = "The pack voltage has fallen away with no current: the contactor is open."


class OpenContactor:
    """With no current, cells hold their voltage, while the link beyond a contactor runs down.

    Where the cells' voltage is only the pack's, it is withheld from filter and alarms alike.
    """

    def __init__(self, pack: PackDescription) -> None:
        self._idle_a = _IDLE_C * pack.model.capacity_ah
        self._least_v, self._read_s = math.nan, -math.inf
        """The lowest that a cell could be at by now."""
        self._is_open = self._was_charging = False

    def check(self, snapshot: Snapshot, previous: Estimate) -> Testimony:
        is_loaded = abs(snapshot.current_a) > self._idle_a
        if snapshot.basis != "pack_voltage":
            cells_v = snapshot.series * snapshot.sample.voltage_v.item(0)
            if math.isnan(cells_v + snapshot.pack_v):
                return Testimony(snapshot)
            # A pack voltage that was never right is a wrong scale, unless it is next to nothing.
            is_low = snapshot.pack_v < cells_v * (
                0.05 if math.isnan(self._least_v) else _LINK_SHARE
            )
            if snapshot.pack_v > _LINK_SHARE * cells_v:
                self._least_v = 0.0
            return self._say(snapshot, is_low and not is_loaded)
        if math.isnan(cell_v := snapshot.reported_v.item(0)):
            return Testimony(snapshot)
        empty_v = previous.model.voltage_min_v
        elapsed_s, self._read_s = snapshot.time_s - self._read_s, snapshot.time_s
        fallen_v = self._least_v - _FASTEST_FALL_V_PER_S * elapsed_s
        self._least_v = max(fallen_v, min(self._least_v, empty_v))
        if is_loaded:
            self._was_charging = snapshot.current_a < 0
        below_v = self._least_v - cell_v
        if not is_loaded and cell_v < previous.model.plausible_v[0]:
            below_v = math.inf
        elif is_loaded or math.isnan(snapshot.current_a):
            self._least_v, below_v = cell_v, 0.0
        elif not below_v > 0:
            self._least_v = cell_v
        if below_v > _MARGIN_V + _RELAXATION_V * self._was_charging:
            return self._say(without_voltages(snapshot), self._is_open or below_v > _OPEN_BY_V)
        return self._say(snapshot, False)

    def _say(self, snapshot: Snapshot, is_open: bool) -> Testimony:
        was_open, self._is_open = self._is_open, is_open
        if not (is_open or was_open):
            return Testimony(snapshot)
        verdict = Verdict("contactor_open", is_open, _TEXT, start_after_s=_NAMED_AFTER_S)
        return Testimony(snapshot, [verdict])
