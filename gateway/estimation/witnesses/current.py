"""A witness for the current. The cells' voltage says whether it can be true."""

import math

import numpy as np

from gateway.estimation.estimate import Estimate
from gateway.estimation.witnesses import remedies
from gateway.estimation.witnesses.diagnosis import Diagnosis, Expected
from gateway.estimation.witnesses.response import Fault, Point, Response
from gateway.estimation.witnesses.stillness import Stillness
from gateway.estimation.witnesses.testimony import Testimony
from gateway.values.description import PackDescription
from gateway.values.findings import Verdict
from gateway.values.sample import LOST_CORRELATION_S, LOST_SIGMA_C
from gateway.values.snapshot import Snapshot
from gateway.values.timing import LONGEST_PERIOD_S, Every, silence_s

_SAME_MOMENT_C, _EXPECTED_EVERY_S = 0.02, 60.0
# A voltage that lags its current answers within this time, so only a longer fault is named.
_NAMED_AFTER_S = 5.0


class CurrentWitness:
    """While the current is false, it is treated as lost: not counted, and in no total."""

    def __init__(self, pack: PackDescription) -> None:
        self._pack, self._capacity_ah = pack, pack.model.capacity_ah
        self._probe, self._response = _Probe(pack), Response()
        self._stillness, self._diagnosis = Stillness(), Diagnosis()
        self._expected, self._expecting = Expected.of(pack.model, 25, 1), Every(_EXPECTED_EVERY_S)
        self._fault: Fault | None = None
        self._began_s = math.inf

    def check(self, snapshot: Snapshot, previous: Estimate) -> Testimony:
        self._began_s = min(self._began_s, snapshot.time_s)
        if snapshot.sample.after_gap:
            self._diagnosis.out_of_sight()
        if point := self._probe.read(snapshot):
            if self._expecting.is_due(point.time_s) or self._probe.interval_s == math.inf:
                temperature_c = snapshot.sample.temperature_c.item(self._probe.cell)
                interval_s = min(self._probe.interval_s, self._pack.period_s + LONGEST_PERIOD_S)
                self._expected = Expected.of(previous.model, temperature_c, interval_s)
            self._weigh(point)
        before, fault = self._fault, self._stillness.fault or self._diagnosis.fault
        if not (before or fault):
            return Testimony(snapshot)
        self._fault, findings, misled_s = fault, [], None
        if before and before != fault:
            findings.append(Verdict(f"current_{before}", False))
        if fault and math.isfinite(snapshot.current_a):
            ratio = abs(self._diagnosis.resistance) / self._expected.instant
            found = remedies.verdict(
                fault, self._pack.current_setting, ratio, snapshot.current_a, self._capacity_ah
            )
            findings.append(found._replace(start_after_s=_NAMED_AFTER_S))
        if fault and not before:
            misled_s = self._misled_since_s(snapshot)
        # The step in which a fault ends still holds some of its charge.
        return Testimony(self._without_current(snapshot), findings, misled_s)

    def _weigh(self, point: Point) -> None:
        stillness, diagnosis, expected = self._stillness, self._diagnosis, self._expected
        if self._probe.interval_s == math.inf:
            stillness.interrupt()
            self._response.interrupt()
        sound = diagnosis.sound_resistance
        stillness.add(point, sound or 3 * expected.lowest, sound is not None)
        if stillness.fault:
            self._response.interrupt()
            return
        self._response.add(point)
        if self._probe.interval_s < math.inf:
            diagnosis.count(point.time_s, point.current_c, self._probe.interval_s)
        if pattern := self._response.pattern(point.time_s, expected.lowest):
            at_knee = not expected.plateau_v[0] < point.voltage_v < expected.plateau_v[1]
            diagnosis.judge(point.time_s, pattern, expected, at_knee)

    def _misled_since_s(self, snapshot: Snapshot) -> float | None:
        """A wild jump is caught at once, and then there is nothing to take back."""
        since_s = self._stillness.since_s if self._stillness.fault else self._diagnosis.since_s
        is_prompt = self._probe.interval_s < 2 * self._pack.estimator.step_s
        return None if since_s == snapshot.time_s and is_prompt else max(since_s, self._began_s)

    def _without_current(self, snapshot: Snapshot) -> Snapshot:
        if snapshot.awake_s is None:
            return snapshot._replace(discharged_as=0.0)
        sample, lost_a2 = snapshot.sample, (LOST_SIGMA_C * self._capacity_ah) ** 2
        nothing = np.zeros_like(sample.current_a)
        awake_s = np.minimum(sample.elapsed_s, snapshot.awake_s)
        sample = sample._replace(
            mean_current_a=nothing,
            mean_variance_a2=nothing,
            measured_share=nothing,
            unseen_variance_as2=sample.unseen_variance_as2 + lost_a2 * LOST_CORRELATION_S * awake_s,
            current_a=nothing,
            current_variance_a2=nothing + lost_a2,
        )
        return snapshot._replace(sample=sample, current_a=math.nan, discharged_as=0.0)


class _Probe:
    """Gives a point whenever one chosen cell is read, averaged with the cells read beside it."""

    def __init__(self, pack: PackDescription) -> None:
        self.cell, self._capacity_ah = 0, pack.model.capacity_ah
        self.interval_s = math.inf
        """Since the point before; infinite if the two cannot be compared."""
        self._last_v = np.full(pack.cell_count, np.nan)
        self._read_s, self._level_v = -math.inf, math.nan

    def read(self, snapshot: Snapshot) -> Point | None:
        sample, elapsed_s = snapshot.sample, snapshot.time_s - self._read_s
        if math.isnan(snapshot.current_a):
            return None
        if math.isnan(sample.voltage_v.item(self.cell)):
            if elapsed_s < min(silence_s(self.interval_s), LONGEST_PERIOD_S):
                return None
            self.cell = int(np.isfinite(sample.voltage_v).argmax())
            if math.isnan(sample.voltage_v.item(self.cell)):
                return None
        current_a = sample.current_a.item(self.cell)
        beside = np.abs(sample.current_a - current_a) < _SAME_MOMENT_C * self._capacity_ah
        voltage_v = np.where(beside, sample.voltage_v, np.nan)
        moves_v, self._last_v = voltage_v - self._last_v, voltage_v
        moves_v = moves_v[np.isfinite(moves_v)]
        self._read_s = snapshot.time_s
        if len(moves_v) and elapsed_s <= LONGEST_PERIOD_S:
            self.interval_s = elapsed_s
            self._level_v += float(moves_v.sum()) / len(moves_v)
        else:
            self.interval_s, self._level_v = math.inf, sample.voltage_v.item(self.cell)
        return Point(snapshot.time_s, current_a / self._capacity_ah, self._level_v)
