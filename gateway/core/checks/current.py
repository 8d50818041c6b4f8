"""The check of the current. The cells' voltage says whether it can be true."""

import math
from dataclasses import dataclass, field

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.checks import remedies
from gateway.core.checks.response import Diagnosis, Expected, Fault, Point, Response
from gateway.core.checks.still_current import Cell, StillCurrent
from gateway.core.values.description import PackDescription
from gateway.core.values.estimate import Estimate
from gateway.core.values.findings import SOUND, Bridge, SensorStatus, Verdict
from gateway.core.values.part import Part
from gateway.core.values.snapshot import Snapshot
from gateway.core.values.timing import LONGEST_PERIOD_S, SLOWEST_PACE_S, hold_s

_SAME_MOMENT_C = 0.02  # cells that were read under currents this close are averaged
_EXPECTED_EVERY_S = 600.0  # a pack's temperature changes no faster
_LEAST_V = 0.003  # a cell's voltage wanders this far by itself
_LIBRARY_SHARE = 0.25  # a power cell has this share of the library's resistance
_WHOLE = 0.999
_DROPS_OUT = (
    "The current drops to 0 now and then, and the voltage does not follow. Those readings are "
    "bridged. Check the sensor, and the program that passes it on."
)


@dataclass
class Probe(Part):
    """Gives a point whenever one chosen cell is read, averaged with the cells read beside it."""

    cell: int = 0
    interval_s: float = math.inf
    """Since the point before; infinite if the two cannot be compared."""
    last_v: Floats = field(default_factory=lambda: np.full(1, np.nan))
    read_s: float = -math.inf
    level_v: float = math.nan

    def read(self, snapshot: Snapshot, rated_ah: float) -> Point | None:
        sample = snapshot.sample
        elapsed_s = snapshot.time_s - self.read_s
        if math.isnan(snapshot.current_a):
            return None
        if math.isnan(sample.voltage_v.item(self.cell)):
            if elapsed_s < min(hold_s(self.interval_s), LONGEST_PERIOD_S):
                return None
            self.cell = int(np.isfinite(sample.voltage_v).argmax())
            if math.isnan(sample.voltage_v.item(self.cell)):
                return None
        current_a = sample.current_a.item(self.cell)
        beside = np.abs(sample.current_a - current_a) < _SAME_MOMENT_C * rated_ah
        voltage_v = np.where(beside, sample.voltage_v, np.nan)
        moves_v = voltage_v - self.last_v
        self.last_v = voltage_v
        moves_v = moves_v[np.isfinite(moves_v)]
        self.read_s = snapshot.time_s
        if len(moves_v) and elapsed_s <= SLOWEST_PACE_S and not sample.after_gap:
            self.interval_s = elapsed_s
            self.level_v += float(moves_v.sum()) / len(moves_v)
        else:
            self.interval_s = math.inf
            self.level_v = sample.voltage_v.item(self.cell)
        return Point(snapshot.time_s, current_a / rated_ah, self.level_v)


@dataclass
class CurrentCheck(Part):
    """While the current is false, it is treated as lost."""

    probe: Probe = field(default_factory=Probe)
    response: Response = field(default_factory=Response)
    still: StillCurrent = field(default_factory=StillCurrent)
    diagnosis: Diagnosis = field(default_factory=Diagnosis)
    expected: Expected | None = None
    expected_s: float = -math.inf
    fault: Fault | None = None
    dead_band_c: float = 0.0
    is_flickering: bool = False

    def check(self, pack: PackDescription, snapshot: Snapshot, previous: Estimate) -> SensorStatus:
        if snapshot.sample.after_gap:
            self.diagnosis.out_of_sight()
        point = self.probe.read(snapshot, pack.model.capacity_ah)
        if point:
            self._weigh(point, pack, snapshot, previous)
        before = self.fault
        self.fault = self.still.fault or self.diagnosis.fault
        if before or self.fault:
            return self._rejecting(before, pack, snapshot)
        return self._bridging(pack.model.capacity_ah) if point else SOUND

    def _rejecting(
        self, before: Fault | None, pack: PackDescription, snapshot: Snapshot
    ) -> SensorStatus:
        findings = [Verdict(f"current_{before}", False)] if before and before != self.fault else []
        if self.fault and self.expected and math.isfinite(snapshot.current_a):
            ratio = abs(self.diagnosis.resistance) / self.expected.instant
            setting = pack.current_setting
            rated_ah = pack.model.capacity_ah
            findings.append(
                remedies.of_current(self.fault, setting, ratio, snapshot.current_a, rated_ah)
            )
        onset_s = self.still.onset_s if self.still.fault else self.diagnosis.since_s
        # A wild jump is caught at once, and then there is nothing to take back.
        is_prompt = onset_s == snapshot.time_s and self.probe.interval_s < 2 * pack.estimator.step_s
        # The step in which a fault ends still holds some of its charge.
        return SensorStatus(
            rejects_current=True,
            findings=findings,
            onset_s=None if before or is_prompt else onset_s,
        )

    def _bridging(self, rated_ah: float) -> SensorStatus:
        """A short drop-out is bridged. A long spell that proves false as it ends is taken back."""
        still = self.still
        if still.was_false_from_s is not None:
            return SensorStatus(rejects_current=True, onset_s=still.was_false_from_s)
        findings = []
        if still.is_flickering != self.is_flickering:
            self.is_flickering = still.is_flickering
            findings.append(Verdict("current_drops_out", self.is_flickering, _DROPS_OUT))
        if not (findings or still.has_dropped_out or still.is_in_doubt):
            return SOUND
        believed_a = still.believed_c * rated_ah
        bridge = Bridge(
            believed_a if still.has_dropped_out else 0.0, believed_a * still.is_in_doubt
        )
        return SensorStatus(findings=findings, bridge=bridge)

    def _weigh(
        self, point: Point, pack: PackDescription, snapshot: Snapshot, previous: Estimate
    ) -> None:
        rated_ah = pack.model.capacity_ah
        interval_s = self.probe.interval_s
        expected = self._expected(pack, snapshot, previous)
        if interval_s == math.inf:
            self.still.interrupt()
        if interval_s > LONGEST_PERIOD_S:
            self.response.interrupt()
        sample = snapshot.sample
        had_zeros = sample.measured_share.item(0) < _WHOLE and sample.zero_s.item(0) > 1e-3
        if had_zeros:
            self.dead_band_c = sample.dead_band_as.item(0) / sample.zero_s.item(0) / rated_ah
        cell = Cell(
            self.diagnosis.sound_resistance
            or expected.answer * (_LIBRARY_SHARE if previous.model.library_name else 1),
            max(_LEAST_V, 2 * pack.resolution_v),
            self.dead_band_c,
            not previous.has_cells_between_knees,
            had_zeros,
        )
        self.still.add(point, cell)
        if self.still.fault or self.still.is_in_doubt:
            self.response.interrupt()
            return
        self.response.add(point)
        if interval_s <= LONGEST_PERIOD_S:
            size = previous.model.capacity_ah / rated_ah
            self.diagnosis.count(point.time_s, point.current_c, interval_s, size)
        if pattern := self.response.pattern(point.time_s, expected.lowest):
            at_knee = not expected.plateau_v[0] < point.voltage_v < expected.plateau_v[1]
            self.diagnosis.judge(point.time_s, pattern, expected, at_knee)

    def _expected(self, pack: PackDescription, snapshot: Snapshot, previous: Estimate) -> Expected:
        is_paced = self.probe.interval_s < math.inf
        is_due = snapshot.time_s - self.expected_s >= _EXPECTED_EVERY_S
        if self.expected is None or is_due or not is_paced:
            temperature_c = snapshot.sample.temperature_c.item(self.probe.cell)
            interval_s = min(self.probe.interval_s, pack.period_s + LONGEST_PERIOD_S)
            rated_ah = pack.model.capacity_ah
            self.expected = Expected.of(previous.model, rated_ah, temperature_c, interval_s)
            self.expected_s = snapshot.time_s if is_paced else -math.inf
        return self.expected
