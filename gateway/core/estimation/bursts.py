"""Feeds a block's steps to FFRLS, which needs readings that follow each other.

Once the resistances are known, it runs in bursts with pauses between them.
"""

from copy import copy
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats, middle
from gateway.core.estimation.block import Block, Counted
from gateway.core.estimation.ffrls import Evidence, Identifier
from gateway.core.estimation.tuning import Tuning
from gateway.core.model import circuit
from gateway.core.model.rest import MOST_OFFSET_C
from gateway.core.model.tables import Circuit
from gateway.core.values.estimate import CellProperties
from gateway.core.values.part import branched

_JITTER_SHARE = 0.02


class Described(NamedTuple):
    """The cells' circuits: as the model has them, and with what was learned of each."""

    tabled: Circuit
    properties: CellProperties


class Bursts:
    """It is never changed once it is handed on: `after` gives the next."""

    def __init__(self, identifier: Identifier, capacity_ah: float, tuning: Tuning) -> None:
        self.identifier = identifier
        self._capacity_ah = capacity_ah
        self._tuning = tuning
        self._steps = 0
        """Since the burst began."""
        self._direction: Floats = np.zeros(identifier.cell_count)
        self._unread_s: Floats = np.zeros(identifier.cell_count)
        self._ocv_v: Floats = np.zeros(identifier.cell_count)
        self._jitter_v2 = 0.0
        self._last_v = np.nan

    def after(self, block: Block, cells: Described, offset_c: float) -> "Bursts":
        following = copy(self)
        for counted in block:
            place = following._place(counted, cells.properties)
            following._steps = place + 1
            if place < self._tuning.ffrls_burst_steps:
                if following.identifier is self.identifier:
                    following.identifier = branched(self.identifier)
                following._identify(counted, cells, offset_c, follows_on=place > 0)
        return following

    def _place(self, counted: Counted, properties: CellProperties) -> int:
        """Of this step in its burst and the pause after it."""
        tuning = self._tuning
        cycle_steps = tuning.ffrls_burst_steps + tuning.ffrls_pause_steps
        if counted.sample.after_gap or self._steps >= cycle_steps:
            return 0
        if self._steps == tuning.ffrls_burst_steps:
            relative_sigma = middle(properties.resistance_sigma / properties.resistance)
            return 1 if relative_sigma > tuning.ffrls_known_sigma else self._steps
        return self._steps

    def _identify(
        self, counted: Counted, cells: Described, offset_c: float, follows_on: bool
    ) -> None:
        sample, averager = counted
        capacity_ah = self._capacity_ah
        own = cells.properties.circuit
        read = np.isfinite(sample.voltage_v)
        current_c = sample.current_a / capacity_ah - offset_c
        if follows_on:
            mean_c = sample.mean_current_a / capacity_ah - sample.measured_share * offset_c
            rise_c = current_c - mean_c
            drive_c = circuit.branch_drive(mean_c, rise_c, sample.elapsed_s, own.branch_tau_s)
            self.identifier.advance(sample.elapsed_s, drive_c, own.branch_tau_s)
            self._ocv_v = self._ocv_v - cells.properties.slope_v * mean_c * sample.elapsed_s / 3600
        else:
            lags_c = np.array(averager.lags_a)[:, None] / capacity_ah
            branch_c = circuit.branch_currents(lags_c, own.branch_tau_s)
            self.identifier.restart(np.ones_like(read), branch_c)
            self._ocv_v = cells.tabled.ocv_v
        gap_s = self._unread_s + sample.elapsed_s
        self._unread_s = np.where(read, 0, gap_s)
        cell = int(read.argmax())
        if not read[cell]:
            return
        is_moving = np.abs(current_c) > MOST_OFFSET_C
        self._direction = np.where(is_moving, -np.sign(current_c), self._direction)
        # Where the current and the voltage are read at other moments, every step is noisier.
        level_v = sample.voltage_v.item(cell) + own.r0.item(cell) * current_c.item(cell)
        if follows_on and np.isfinite(jump_v := level_v - self._last_v):
            self._jitter_v2 += _JITTER_SHARE * (jump_v**2 - self._jitter_v2)
        self._last_v = level_v
        current_v2 = own.r0**2 * sample.current_variance_a2
        current_v2 += own.branch_r[0] ** 2 * sample.mean_variance_a2
        self.identifier.learn(
            Evidence(
                used=read,
                voltage_v=np.where(read, sample.voltage_v, 0),
                open_circuit_v=self._ocv_v + cells.tabled.instant_hysteresis_v * self._direction,
                current_c=current_c,
                gap_s=np.maximum(gap_s, 1e-3),
                circuit=cells.tabled,
                noise_v2=self._jitter_v2 + current_v2 / capacity_ah**2,
            )
        )
