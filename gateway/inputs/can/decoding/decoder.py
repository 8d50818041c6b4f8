"""The decode stage: CAN frames in; readings, and findings about the bus, out."""

import math
from dataclasses import replace

import numpy as np

from gateway.core.arrays import Ints
from gateway.core.values.findings import Count, Finding, Verdict
from gateway.core.values.readings import Readings, Role
from gateway.inputs.can.decoding.fallback_voltages import FallbackVoltages
from gateway.inputs.can.decoding.losses import LossCounter
from gateway.inputs.can.decoding.mapping import Mapping
from gateway.inputs.can.decoding.message import MessageDecoder
from gateway.inputs.can.decoding.reply_message import ReplyDecoder
from gateway.inputs.can.decoding.routes import Routes
from gateway.inputs.can.decoding.slots import Slots
from gateway.inputs.can.frame import BUS_OFF, ERROR, Frames

_ERROR_FRAMES = "(error frames)"
_BUS_OFF_S = 60.0


class Decoder:
    """Every frame gives at least one reading, if only of the time. Its group is the frame's row."""

    def __init__(self, mapping: Mapping) -> None:
        self._routes = Routes(mapping)
        self._slots = Slots()
        self._messages = [
            (ReplyDecoder if mapped.is_reply else MessageDecoder)(mapped, self._slots)
            for mapped in mapping.messages
        ]
        self._losses = LossCounter([mapped.stream for mapped in mapping.messages])
        self._origins = [mapped.origin for mapped in mapping.messages]
        self._charge_values = mapping.pack.current.charge_values
        self._alarm_values = mapping.pack.bms_alarms.on_values
        self._is_of_life = np.array([not mapped.is_only_watched for mapped in mapping.messages])
        self._direction = math.nan
        self.fallback_voltages = FallbackVoltages(mapping)
        self.now_s = -math.inf
        self._bus_off_ends_s = math.inf

    def decode(self, frames: Frames) -> tuple[Readings, list[Finding]]:
        """Frames come in order of time; one that is slightly late counts as arriving now."""
        time_s = np.maximum.accumulate(np.maximum(frames.time_s, self.now_s))
        frames = replace(frames, time_s=time_s)
        self.now_s = time_s.max(initial=self.now_s).item()
        owner = self._routes.owners(frames)
        checked = {
            position: self._messages[position].check(frames, np.flatnonzero(owner == position))
            for position in np.unique(owner[owner >= 0]).tolist()
        }
        arrivals = {position: each.arrivals for position, each in checked.items()}
        duplicates, findings = self._losses.count(arrivals, time_s[owner >= 0], self.now_s)
        requests = [request for each in checked.values() for request in each.requests]
        blank = np.where((owner >= 0) & self._is_of_life[owner], Role.UNUSABLE, Role.CLOCK)
        readings, faults = self._slots.read(frames, requests, blank)
        if duplicates:
            repeated = np.flatnonzero(np.isin(readings.group, duplicates))
            readings = readings.recast(repeated, Role.UNUSABLE)
        findings += [count for each in checked.values() for count in each.counts]
        findings += [
            Count(time_s.item(row), self._origins[owner[row]], "corrupt", faults[row])
            for row in sorted(faults.keys() - duplicates)
        ]
        findings += self._error_frames(frames, np.flatnonzero(frames.can_id & ERROR))
        readings = self._signed(readings) if self._charge_values else readings
        readings = self._with_alarms_read(readings) if self._alarm_values else readings
        readings, doubts = self.fallback_voltages.apply(readings)
        return readings, [*findings, *doubts]

    def idle(self, now_s: float) -> tuple[Readings, list[Finding]]:
        """No frame has come, up to this time."""
        self.now_s = max(self.now_s, now_s)
        findings = [*self._losses.pass_time(self.now_s), *self._end_bus_off(self.now_s)]
        return Readings.of([(self.now_s, Role.CLOCK, 0, math.nan)]), findings

    def finish(self) -> list[Finding]:
        """The counts that have not been reported yet."""
        return self._losses.finish()

    def rates_hz(self) -> dict[tuple[Role, int], float]:
        """How often each value comes. NaN until measured."""
        return {
            (source.role, source.index): message.rate_hz(source, period_s)
            for message, period_s in zip(self._messages, self._losses.periods_s(), strict=True)
            for source in message.sources
        }

    def _signed(self, readings: Readings) -> Readings:
        """Gives each current the sign that the newest direction signal states."""
        directions = readings.only(Role.DIRECTION)
        rows = readings.rows(Role.CURRENT)
        codes = np.append(self._direction, directions.value)
        code = codes[directions.group.searchsorted(readings.group[rows], "right")]
        self._direction = codes[-1]
        value = readings.value.copy()
        value[rows] = np.where(np.isin(code, self._charge_values), -1, 1) * np.abs(value[rows])
        return replace(readings, value=value).recast(rows[np.isnan(code)], Role.UNUSABLE)

    def _with_alarms_read(self, readings: Readings) -> Readings:
        """Where only some codes mean that an alarm is on."""
        rows = readings.rows(Role.BMS_ALARM)
        value = readings.value.copy()
        value[rows] = np.isin(value[rows], self._alarm_values)
        return replace(readings, value=value)

    def _error_frames(self, frames: Frames, rows: Ints) -> list[Finding]:
        findings: list[Finding] = []
        for time_s, bus, can_id, _ in frames[rows]:
            if not self._routes.listens_to(bus):
                continue
            findings.append(Count(time_s, _ERROR_FRAMES, "frames"))
            findings.append(Count(time_s, _ERROR_FRAMES, "corrupt", "error_frame"))
            if can_id & BUS_OFF:
                text = "The CAN controller went bus-off. Check bit rate and termination."
                findings += self._end_bus_off(time_s)
                findings.append(Verdict("bus_off", True, text, time_s=time_s))
                self._bus_off_ends_s = time_s + _BUS_OFF_S
        return findings + self._end_bus_off(self.now_s)

    def _end_bus_off(self, now_s: float) -> list[Finding]:
        if now_s <= self._bus_off_ends_s:
            return []
        ended_s = self._bus_off_ends_s
        self._bus_off_ends_s = math.inf
        return [Verdict("bus_off", False, time_s=ended_s)]
