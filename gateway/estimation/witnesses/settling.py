"""A witness for the voltages of a BMS that is still starting."""

import math

import numpy as np

from gateway.estimation.estimate import Estimate
from gateway.estimation.witnesses.testimony import Testimony, without_voltages
from gateway.values.description import PackDescription
from gateway.values.readings import Role
from gateway.values.snapshot import Snapshot

SETTLING_S = 60.0
_LONGEST_BELOW_EMPTY_S, _ROUND_V, _LEAST_ALIKE, _COARSE_V = 20.0, 0.1, 3, 0.005


class Settling:
    """Just after the bus wakes, withholds cells that are all below empty or at one round value.

    With no SoC to count on from, a round value that cells can have is used until it changes.
    """

    def __init__(self, pack: PackDescription) -> None:
        self._is_fine = max(cell.resolution for cell in pack.sensors[Role.CELL]) < _COARSE_V
        self._on_trial = False

    def check(self, snapshot: Snapshot, previous: Estimate) -> Testimony:
        awake_s, model = snapshot.awake_s or 0.0, previous.model
        if awake_s >= SETTLING_S:
            self._on_trial = False
            return Testimony(snapshot)
        if not len(read_v := snapshot.reported_v[np.isfinite(snapshot.reported_v)]):
            return Testimony(snapshot)
        highest_v = float(read_v.max())
        if highest_v < model.voltage_min_v and awake_s < _LONGEST_BELOW_EMPTY_S:
            return Testimony(without_voltages(snapshot))
        is_alike = self._is_fine and len(read_v) >= _LEAST_ALIKE and read_v.min() == highest_v
        is_round = abs(math.remainder(highest_v, _ROUND_V)) < 1e-6
        if not (is_alike and is_round and highest_v < model.plausible_v[1]):
            misled_s, self._on_trial = snapshot.time_s - awake_s if self._on_trial else None, False
            return Testimony(snapshot, misled_since_s=misled_s)
        self._on_trial |= highest_v <= model.voltage_max_v and not previous.known.any()
        return Testimony(snapshot if self._on_trial else without_voltages(snapshot))
