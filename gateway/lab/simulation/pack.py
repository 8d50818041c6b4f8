"""The true pack. Its cells are unequal, and richer than the filter's model.

Beyond the cell file they have a very slow diffusion branch, a resistance that falls at high
current, hysteresis that follows net charge, self-heating, and an OCV with a ripple.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.model.cell import CellModel
from gateway.core.model.tables import CellTables
from gateway.core.values.estimate import pack_series
from gateway.core.values.recording import Recording

_DIFFUSION_S = 3000.0
_DIFFUSION_SHARE = 0.15
_BUTLER_VOLMER_C = 3.0
_HYSTERESIS_SPAN = 0.04
_THERMAL_S = 900.0
_RISE_C_PER_VOLT_C = 60.0
_RIPPLE_V = 0.002


class Truth(Protocol):
    """What a simulated BMS needs of the pack that it measures."""

    temperature_c: Floats

    def advance(self, time_s: float, elapsed_s: float, mean_current_a: float) -> None: ...
    def voltage_v(self, current_a: float) -> Floats: ...
    def pack_soc(self) -> float: ...


@dataclass(frozen=True)
class Defects:
    """By cell, counted from 0."""

    capacity_share: Mapping[int, float] = field(default_factory=dict)
    resistance_share: Mapping[int, float] = field(default_factory=dict)
    leak_per_day: Mapping[int, float] = field(default_factory=dict)


class SimulatedPack:
    """Takes a current for a time, and gives each cell's true voltage, temperature and SoC."""

    def __init__(
        self,
        model: CellModel,
        cell_count: int,
        soc: float,
        seed: int,
        defects: Defects,
        ambient_c: float = 25.0,
    ) -> None:
        random = np.random.default_rng(seed)
        self._model = model
        self._tables = CellTables(model)
        self.capacity_ah = model.capacity_ah * random.normal(1, 0.012, cell_count)
        self._resistance = random.normal(1.05, 0.04, cell_count)
        self._leak_per_s = np.zeros(cell_count)
        for cell, share in defects.capacity_share.items():
            self.capacity_ah[cell] = share * model.capacity_ah
        for cell, share in defects.resistance_share.items():
            self._resistance[cell] = 1.05 * share
        for cell, per_day in defects.leak_per_day.items():
            self._leak_per_s[cell] = per_day / 86_400
        self.soc = np.clip(soc + random.normal(0, 0.006, cell_count), 0, 1)
        self._ambient_c = ambient_c + np.linspace(-1.5, 1.5, cell_count)
        self.temperature_c = self._ambient_c.copy()
        self._ripple_phase = random.uniform(0, 2 * np.pi)
        self._branch_c = np.zeros((3, cell_count))
        self._diffusion_c = self._hysteresis = 0.0
        self._circuit = self._tables.at(self.soc, self.temperature_c)
        self.advance(0, 0, 0)

    def advance(self, time_s: float, elapsed_s: float, mean_current_a: float) -> None:
        current_c = mean_current_a / self._model.capacity_ah
        circuit = self._circuit
        moved_ah = (
            mean_current_a
            * elapsed_s
            / 3600
            * (self._model.coulombic_efficiency if current_c < 0 else 1)
        )
        self.soc -= moved_ah / self.capacity_ah + self._leak_per_s * elapsed_s
        self._branch_c += (self._branch_c - current_c) * np.expm1(-elapsed_s / circuit.branch_tau_s)
        self._diffusion_c += (self._diffusion_c - current_c) * np.expm1(-elapsed_s / _DIFFUSION_S)
        turned = 2 * moved_ah / self._model.capacity_ah / _HYSTERESIS_SPAN
        self._hysteresis = min(1.0, max(-1.0, self._hysteresis - turned))
        settled_c = (
            self._ambient_c + _RISE_C_PER_VOLT_C * self._resistance * circuit.r0 * current_c**2
        )
        self.temperature_c += (self.temperature_c - settled_c) * np.expm1(-elapsed_s / _THERMAL_S)
        circuit = self._circuit = self._tables.at(self.soc, self.temperature_c)
        polarisation_v = (circuit.branch_r * self._branch_c).sum(
            axis=0
        ) + _DIFFUSION_SHARE * circuit.r0 * self._diffusion_c
        self._behind_r0_v = (
            circuit.ocv_v
            + _RIPPLE_V * np.sin(17 * self.soc + self._ripple_phase)
            + circuit.hysteresis_v * self._hysteresis
            - self._resistance * polarisation_v
        )
        self._r0 = self._resistance * circuit.r0

    def voltage_v(self, current_a: float) -> Floats:
        current_c = current_a / self._model.capacity_ah
        return np.asarray(
            self._behind_r0_v
            - self._r0 * _BUTLER_VOLMER_C * np.arcsinh(current_c / _BUTLER_VOLMER_C)
        )

    def pack_soc(self) -> float:
        exact = np.zeros_like(self.soc)
        return pack_series(self.soc[None], exact[None], self.capacity_ah, exact).soc.item()


class MeasuredPack:
    """Every cell repeats one measured cell."""

    def __init__(self, recording: Recording, cell_count: int) -> None:
        self._recording = recording
        self._cell_count = cell_count
        self._row = 0
        self.advance(0, 0, 0)

    def _row_at(self, time_s: float) -> int:
        times_s = self._recording.time_s
        return min(int(np.searchsorted(times_s, times_s[0] + time_s)), len(times_s) - 1)

    def current_a(self, time_s: float, soc: float) -> float:
        self._row = self._row_at(time_s)
        return float(np.nan_to_num(self._recording.current_a[self._row]))

    def advance(self, time_s: float, elapsed_s: float, mean_current_a: float) -> None:
        self.temperature_c = np.full(self._cell_count, self._recording.temperature_c[self._row])

    def voltage_v(self, current_a: float) -> Floats:
        return np.full(self._cell_count, np.nan_to_num(self._recording.voltage_v[self._row]))

    def pack_soc(self) -> float:
        reference = self._recording.reference_soc
        return np.nan if reference is None else float(reference[self._row])
