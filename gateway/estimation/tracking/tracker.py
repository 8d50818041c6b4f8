"""Rows in, the state that a string's cells share out."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gateway.arrays import Floats
from gateway.cell.model import CellModel
from gateway.cell.uncertain_model import UncertainModel
from gateway.estimation import tuning
from gateway.estimation.tracking import equations as eq
from gateway.estimation.tracking.bank import BIN_SOC, Bank
from gateway.estimation.tracking.full_charge import soc_when_full
from gateway.estimation.tracking.rows import Totals
from gateway.values.interval import Interval

_GRID = np.arange(0, 1 + BIN_SOC / 2, BIN_SOC)
_FOUND_ODDS = np.where(_GRID < 1, 1, 4)
"""A pack that was charged unseen was probably charged to the full."""
_FAR_OFF = 6.0
"""Capacity and offset are usually as expected, and sometimes this many times further off."""
_NOISE_SHARE, _NOISE_STEP_V, _MOST_NOISE_V = 0.03, 0.015, 0.025
_SETTLED_SOC, _CALM_SIGMAS, _LONG_ODDS = 0.02, 2.5, -9.0
# A BMS that is booting may send anything.
_BOOT_S = 600.0
_MOST_SAVED, _LEAST_SAVED_WEIGHT = 96, 1e-3
_FAR_OFF_ODDS = 0.1
_CHALLENGE_S, _SURPRISE_SIGMAS, _STRAIN_SIGMAS = 300.0, 4.0, 3.0


class Shared(NamedTuple):
    """The median cell's SoC, the log of its fade, and the sensor's offset as a C-rate."""

    mean: Floats
    covariance: Floats

    def advanced(self, totals: Totals, capacity_ah: float) -> tuple["Shared", Floats]:
        """By counting alone; and the Jacobian of that."""
        _, log_fade, offset_c = self.mean.tolist()
        scale = math.exp(log_fade) / 3600
        gained = scale * (offset_c * totals.measured_s - totals.charge_as / capacity_ah)
        transition = np.array([[1, gained, scale * totals.measured_s], [0, 1, 0], [0, 0, 1]])
        covariance = transition @ self.covariance @ transition.T
        covariance[0, 0] += totals.charge_variance_as2 / (3600 * capacity_ah) ** 2
        return Shared(self.mean + np.array([gained, 0, 0]), covariance), transition


class Tracker:
    """Challengers at every SoC keep joining the bank, and win if they explain the voltage better.

    Each curve has two kinds of hypothesis: an even `kind` for the usual, an odd one for far off.
    """

    def __init__(
        self, knowledge: UncertainModel, told_soc: float | None = None, resolution_v: float = 0.0
    ) -> None:
        self.knowledge, self._equations = knowledge, eq.Equations(knowledge, resolution_v)
        self._newborn = _expected(knowledge)
        told = 0.0 if told_soc is None else -0.5 * ((_GRID - told_soc) / tuning.TOLD_SOC_SIGMA) ** 2
        self.bank = _at_every_soc(self._newborn, told).normalised()[0]
        self.started = False
        self._challenged_s = self._thinned_s = self._noise_v2 = 0.0
        self._capacity_ah, self._temperature_c = knowledge.model.capacity_ah, math.nan

    def foretell(self, row: Interval[float]) -> float:
        """Counts through a row without using its voltage, and returns that less the predicted."""
        self.bank = self._predicted(row)
        return float(self.bank.weight @ self._equations.observe(self.bank, row)[1])

    def _predicted(self, row: Interval[float]) -> Bank:
        bank = self.bank
        if self.started:
            warmed_c = (
                0 if math.isnan(self._temperature_c) else row.temperature_c - self._temperature_c
            )
            bank = self._equations.predict(bank, row, warmed_c)
            if row.gap_s:
                # A fitted model knows more of the next trip than the end of the last one does.
                is_fitted = self.knowledge.source != "library"
                bank = _after_gap(
                    bank, self._newborn if is_fitted else bank.merged(bank.kind), row.gap_s
                )
        self.started, self._temperature_c = True, row.temperature_c
        return bank

    def step(self, row: Interval[float]) -> bool:
        """Returns whether the model had to bend far to explain the row."""
        bank = self._predicted(row)
        self._challenged_s += row.elapsed_s
        self._thinned_s += row.elapsed_s - row.gap_s
        seen = self._observe(bank, row)
        corrected, variance = bank.corrected(*seen)
        surprise = float(np.sqrt(seen[1] ** 2 / variance) @ bank.weight)
        if not row.gap_s:
            # Some buses are noisier than any model knows, as where current and voltage lag.
            best = corrected.log_weight.argmax()
            excess_v2 = min(
                seen[1][best] ** 2 - variance[best], 8 * self._noise_v2 + _NOISE_STEP_V**2
            )
            self._noise_v2 = min(
                max(self._noise_v2 + _NOISE_SHARE * excess_v2, 0), _MOST_NOISE_V**2
            )
        strain = max(self._strain(corrected), surprise)
        if surprise > _SURPRISE_SIGMAS or (
            strain > _STRAIN_SIGMAS and self._challenged_s > _CHALLENGE_S
        ):
            # Challengers start from the model, so a win takes back what was learned meanwhile.
            odds = tuning.CHALLENGER_ODDS if row.awake_s > _BOOT_S else tuning.BOOT_CHALLENGER_ODDS
            challengers = _at_every_soc(self._newborn, math.log(odds / len(_GRID)))
            bank, self._challenged_s = bank.joined(challengers).thinned(), 0.0
            corrected, _ = bank.corrected(*(seen := self._observe(bank, row)))
        bank = self._reweighed(corrected, bank, row, seen[-1], strain)
        if self._thinned_s > _CHALLENGE_S:
            bank, self._thinned_s = bank.thinned(), 0.0
        if row.full:
            soc, variance = soc_when_full(row, self._capacity_ah)
            jacobian = np.eye(1, eq.STATE_SIZE).repeat(len(bank.kind), axis=0)
            bank = bank.corrected(jacobian, soc - bank.state[:, eq.SOC], variance)[0].normalised()[
                0
            ]
        self.bank = bank._replace(state=bank.state.clip(eq.LOWEST, eq.HIGHEST))
        return strain > _STRAIN_SIGMAS

    def _reweighed(
        self, bank: Bank, before: Bank, row: Interval[float], noise_v2: Floats, strain: float
    ) -> Bank:
        """Once the SoC is settled, a rival must do more than sit where the model is sharper."""
        soc, weight = before.state[:, eq.SOC], before.weight
        if row.gap_s or weight @ (soc - weight @ soc) ** 2 > _SETTLED_SOC**2:
            return bank.normalised()[0]
        repeated = max(1 - tuning.FRESH_EVIDENCE * float(eq.bias_rate(row, self._capacity_ah)), 0)
        bank = bank._replace(
            log_weight=bank.log_weight + repeated * np.log(noise_v2) / 2
        ).normalised()[0]
        if strain > _CALM_SIGMAS:
            return bank
        is_rival = np.abs(bank.state[:, eq.SOC] - bank.weight @ bank.state[:, eq.SOC]) > BIN_SOC
        return bank.select(~is_rival | (bank.log_weight > _LONG_ODDS))

    def _observe(self, bank: Bank, row: Interval[float]) -> tuple[Floats, Floats, Floats]:
        jacobian, innovation_v, noise_v2 = self._equations.observe(bank, row)
        return jacobian, innovation_v, noise_v2 + self._noise_v2

    def _strain(self, bank: Bank) -> float:
        """How far the model has had to bend to explain the voltages, in sigmas."""
        usual = self._newborn.state[0], np.sqrt(self._newborn.covariance[0].diagonal())
        return float(np.abs((bank.weight @ bank.state - usual[0]) / usual[1]).max())

    def begin_at(self, soc: float, sigma: float, hysteresis: float = 0.0) -> None:
        """Instead of from the next voltage."""
        state, covariance = self._newborn.state.copy(), self._newborn.covariance.copy()
        state[:, eq.SOC], state[:, eq.HYSTERESIS] = soc, hysteresis
        covariance[:, eq.SOC, eq.SOC] = sigma**2
        self.resume(self._newborn._replace(state=state, covariance=covariance))

    def begin_like(self, other: Shared) -> None:
        """From another filter's result. Its capacity and offset count as likely, not as sure."""
        self.begin_at(other.mean.item(0), math.sqrt(other.covariance[0, 0]))
        self.bank.state[::2, eq.LOG_FADE : eq.OFFSET + 1] = other.mean[1:]

    def resume(self, bank: Bank) -> None:
        self.bank, self.started = bank, True

    def save(self) -> dict[str, Floats]:
        """Only the likelier hypotheses, so that a checkpoint is small once the SoC is settled."""
        bank = self.bank.thinned()
        bank = bank.select(bank.log_weight.argsort()[-_MOST_SAVED:])
        bank = bank.select(bank.weight > _LEAST_SAVED_WEIGHT * bank.weight.max())
        return bank._asdict() | {"model": np.array(self._fingerprint())}

    def restore(self, arrays: Mapping[str, Any]) -> bool:
        """False if they were saved under another model."""
        if arrays.get("model") != self._fingerprint():
            return False
        self.resume(Bank._make(arrays[name] for name in Bank._fields).normalised()[0])
        return True

    def _fingerprint(self) -> float:
        return round(sum(float(curve.ocv_v.sum()) for curve in self.knowledge.curves), 9)

    def counted(self, shared: Shared, row: Interval[float]) -> tuple[Shared, Floats]:
        """What the row's charge alone makes of an earlier result; and the Jacobian of that."""
        totals = Totals(row.elapsed_s, row.charge_as, row.measured_s, 0.0)
        counted, transition = shared.advanced(totals, self._capacity_ah)
        return counted._replace(
            covariance=counted.covariance + np.diag(eq.drift_variance(row, self._capacity_ah))
        ), transition

    def shares_of(self, model: CellModel) -> float:
        """The probability that the cell has the voltage window of this model."""
        others = [abs(curve.full_v - model.voltage_max_v) > 1e-6 for curve in self.knowledge.curves]
        return 1 - float(self.curve_odds() @ others)

    def shared(self) -> Shared:
        return Shared(*self.bank.moments(eq.OFFSET + 1))

    def curve_odds(self) -> Floats:
        """The probability of each of the knowledge's curves."""
        odds = np.bincount(self.bank.kind // 2, self.bank.weight, len(self.knowledge.curves))
        return odds.astype(float)


def _expected(knowledge: UncertainModel) -> Bank:
    """One hypothesis of each kind, before any reading."""
    odds = np.outer([curve.odds for curve in knowledge.curves], [1, _FAR_OFF_ODDS]).ravel()
    state, sigma = np.zeros((len(odds), eq.STATE_SIZE)), np.ones((len(odds), eq.STATE_SIZE))
    state[:, eq.OFFSET] = knowledge.offset_a / knowledge.model.capacity_ah
    sigma[:, [eq.LOG_FADE, eq.OFFSET]] = knowledge.capacity_sigma, knowledge.offset_sigma_c
    sigma[1::2, [eq.LOG_FADE, eq.OFFSET]] *= _FAR_OFF
    sigma[:, [eq.FAST_R, eq.SLOW_R]] = knowledge.resistance_sigma
    sigma[:, eq.HYSTERESIS_SIZE] = knowledge.resistance_sigma / 2
    covariance = sigma[:, :, None] ** 2 * np.eye(eq.STATE_SIZE)
    return Bank(np.arange(len(odds)), np.log(odds / odds.sum()), state, covariance)


def _at_every_soc(parents: Bank, log_odds: Floats | float) -> Bank:
    """Each parent again at every point of the grid, with its passing states unknown."""
    count = len(parents.kind)
    kind, log_weight, state, covariance = parents.select(np.arange(count).repeat(len(_GRID)))
    state[:, eq.PASSING] = covariance[:, eq.PASSING] = covariance[:, :, eq.PASSING] = 0
    state[:, eq.SOC] = np.tile(_GRID, count)
    # A nearly full cell can only have got there by charging.
    state[:, eq.HYSTERESIS] = np.interp(state[:, eq.SOC], [0.9, 1], [tuning.WAKING_HYSTERESIS, 1])
    covariance[:, eq.PASSING, eq.PASSING] = (BIN_SOC / 2.5) ** 2, 0.6**2, 1, 1, 1
    return Bank(kind, log_weight + np.tile(log_odds + 0 * _GRID, count), state, covariance)


def _after_gap(bank: Bank, parents: Bank, gap_s: float) -> Bank:
    """The pack rested, or it was charged or used: by little in a short gap, by much in a long."""
    reach = tuning.UNSEEN_LOAD_C * gap_s / 3600
    if reach < BIN_SOC / 10:
        return bank
    apart = (_GRID - bank.weight @ bank.state[:, eq.SOC]) / max(reach, BIN_SOC / 2)
    odds = (1 + apart**2 / 3) ** -2 * _FOUND_ODDS
    moved = _at_every_soc(parents, np.log(tuning.UNSEEN_USE_ODDS * odds / odds.sum()))
    return bank.joined(moved).normalised()[0]
