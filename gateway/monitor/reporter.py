"""Builds the payloads of one pack."""

import math
from collections import Counter

import numpy as np

from gateway.arrays import Floats, every
from gateway.decoding.receiver import Receiver
from gateway.estimation import health
from gateway.estimation.dynamics import OFFSET
from gateway.estimation.estimator import CellEstimator
from gateway.estimation.pack import pack_state
from gateway.estimation.smoother import Window
from gateway.integrity.tally import total
from gateway.monitor import payloads
from gateway.monitor.events import Change, Events
from gateway.monitor.meter import Meter
from gateway.monitor.payloads import Report
from gateway.monitor.view import View, extremes, mean_of_known

_IDLE_C = 0.005


class Reporter:
    def __init__(self, name: str, receiver: Receiver, estimator: CellEstimator) -> None:
        self._name, self._receiver, self._estimator = name, receiver, estimator
        self._energy = health.EnergyCurve(estimator)
        self.next_seq: Counter[str] = Counter()
        self.wall_offset_s = 0.0
        """Added to the pipeline's time to give Unix time. Nothing but labels depends on it."""

    def _envelope(self, kind: str, now_s: float) -> payloads.Envelope:
        self.next_seq[kind] += 1
        return {
            "schema": payloads.SCHEMA,
            "time": round(now_s + self.wall_offset_s, 3),
            "seq": self.next_seq[kind] - 1,
        }

    def _by_cell(self, values: Floats, decimals: int) -> Floats:
        shown = self._receiver.aligner.cells_shown
        started = self._estimator.started[:shown]
        known = values[:shown] if every(started) else np.where(started, values[:shown], np.nan)
        return known.round(decimals)

    def state(self, view: View, meter: Meter, events: Events, quality: payloads.Quality) -> Report:
        estimator, pack = self._estimator, view.pack
        soc_min, soc_max = extremes(view.soc)
        cell_min_v, cell_max_v = view.cell_range_v
        unknown = 0.0 if view.known[pack.emptiest] else math.nan
        offset_a = float(estimator.state[OFFSET, pack.emptiest]) * estimator.model.capacity_ah
        payload: payloads.State = {
            **self._envelope("state", view.now_s),
            "soc_pct": round(100 * pack.soc, 3),
            "soc_sigma_pct": round(100 * pack.soc_sigma, 3),
            "soc_display_pct": round(100 * meter.display_soc, 2),
            "soc_min_pct": round(100 * soc_min, 3),
            "soc_max_pct": round(100 * soc_max, 3),
            "bms_soc_pct": round(view.bms_soc_pct, 2),
            "voltage_v": round(view.voltage_v, 3),
            "current_a": round(view.current_a, 3) + 0.0,
            "power_w": round(view.voltage_v * view.current_a, 1) + 0.0,
            "current_offset_a": round(offset_a + unknown, 3),
            "cell_min_v": round(cell_min_v, 4),
            "cell_max_v": round(cell_max_v, 4),
            "temperature_c": round(mean_of_known(view.sensors_c), 1),
            "capacity_ah": round(pack.capacity_ah, 3),
            "capacity_sigma_ah": round(float(view.capacity_sigma_ah[pack.emptiest]) + unknown, 3),
            "energy_in_kwh": round(meter.in_kwh, 4),
            "energy_out_kwh": round(meter.out_kwh, 4),
            "quality": quality,
            "basis": self._receiver.mapping.basis,
            "active_events": sorted({event for event, _ in events.active}),
        }
        return Report(self._name, "state", payload)

    def cells(self, view: View) -> Report:
        circuit, capacity_ah = self._estimator.circuit, self._estimator.model.capacity_ah
        payload: payloads.Cells = {
            **self._envelope("cells", view.now_s),
            "soc_pct": self._by_cell(100 * view.soc, 2),
            "soc_sigma_pct": self._by_cell(100 * view.soc_sigma, 2),
            "voltage_v": self._by_cell(view.cell_v, 4),
            "temperature_c": self._by_cell(view.cell_c, 1),
            "r0_ohm": self._by_cell(circuit.r0 / capacity_ah, 7),
            "r1_ohm": self._by_cell(circuit.branch_r[0] / capacity_ah, 7),
            "tau1_s": self._by_cell(circuit.branch_tau_s[0], 2),
        }
        return Report(self._name, "cells", payload)

    def smoothed(self, view: View, window: Window) -> Report:
        shown = self._receiver.aligner.cells_shown
        soc, sigma = self._estimator.soc_with_sigma(window.soc, window.soc_variance)
        packs = [
            pack_state(
                row[known], sigmas[known], view.capacity_ah[known], view.capacity_sigma_ah[known]
            )
            for row, sigmas, known in zip(soc, sigma, np.isfinite(soc), strict=True)
        ]
        payload: payloads.Smoothed = {
            **self._envelope("smoothed", view.now_s),
            "times": (window.time_s + self.wall_offset_s).round(3),
            "soc_pct": np.round([100 * pack.soc for pack in packs], 3),
            "soc_sigma_pct": np.round([100 * pack.soc_sigma for pack in packs], 3),
            "cell_soc_pct": (100 * soc[:, :shown]).round(2),
            "cell_soc_sigma_pct": (100 * sigma[:, :shown]).round(2),
        }
        return Report(self._name, "smoothed", payload)

    def health(self, view: View, meter: Meter, wear: health.Wear, leak_per_day: Floats) -> Report:
        estimator, pack, series = self._estimator, view.pack, self._receiver.series
        model, limits = estimator.model, self._receiver.mapping.pack.limits
        soc, capacity_ah = view.soc[view.known], view.capacity_ah[view.known]
        least_room_ah, most_room_ah = extremes((1 - soc) * capacity_ah)
        energy_kwh = discharge_w = charge_w = math.nan
        if len(soc):
            energy_kwh = series * self._energy.mean_cell_wh(soc, capacity_ah, pack) / 1000
        if np.isfinite(wear.resistance).any() and not math.isnan(view.current_a):
            low_v, high_v = (
                limits.cell_min_v or model.voltage_min_v,
                limits.cell_max_v or model.voltage_max_v,
            )
            discharge_w = series * health.pulse_limit(
                estimator, view.known, low_v, limits.discharge_max_a, False
            )
            charge_w = series * health.pulse_limit(
                estimator, view.known, high_v, limits.charge_max_a, True
            )
        load_a = meter.recent_current_a + 0 * view.current_a
        idle_a = _IDLE_C * model.capacity_ah
        weakest = int(np.where(view.known, view.capacity_ah, np.inf).argmin())
        available_sigma_ah = math.hypot(
            pack.soc_sigma * pack.capacity_ah,
            pack.soc * float(view.capacity_sigma_ah[pack.emptiest]),
        )
        mean_v = series * mean_of_known(estimator.circuit.ocv_v[view.known])
        by_cells = 0.0 if self._receiver.mapping.basis != "pack_voltage" else math.nan
        payload: payloads.Health = {
            **self._envelope("health", view.now_s),
            "capacity_pct": round(100 * float(wear.capacity[weakest]), 1),
            "capacity_sigma_pct": round(100 * float(wear.capacity_sigma[weakest]), 1),
            "resistance_pct": round(100 * mean_of_known(wear.resistance), 1),
            "resistance_sigma_pct": round(100 * mean_of_known(wear.resistance_sigma), 1),
            "imbalance_ah": round(most_room_ah - least_room_ah + by_cells, 3),
            "balancing_gain_ah": round(extremes(capacity_ah)[0] - pack.capacity_ah + by_cells, 3)
            + 0.0,
            "energy_kwh": round(energy_kwh, 4),
            "energy_sigma_kwh": round(available_sigma_ah * mean_v / 1000, 4),
            "time_to_empty_s": round(3600 * pack.available_ah / load_a, 0)
            if load_a > idle_a
            else math.nan,
            "time_to_full_s": round(3600 * least_room_ah / -load_a, 0)
            if load_a < -idle_a
            else math.nan,
            "discharge_limit_w": round(discharge_w, 0),
            "charge_limit_w": round(charge_w, 0),
            "limiting_cell": pack.emptiest + 1
            if len(soc) and self._receiver.mapping.basis == "cells"
            else None,
            "cell_capacity_pct": self._by_cell(100 * wear.capacity, 1),
            "cell_capacity_sigma_pct": self._by_cell(100 * wear.capacity_sigma, 1),
            "cell_resistance_pct": self._by_cell(100 * wear.resistance, 1),
            "cell_resistance_sigma_pct": self._by_cell(100 * wear.resistance_sigma, 1),
            "cell_self_discharge_pct_per_day": self._by_cell(100 * leak_per_day, 2),
        }
        return Report(self._name, "health", payload)

    def bus(self, now_s: float) -> Report:
        tallies = self._receiver.tallies()
        totals = total(tallies.values())
        payload: payloads.Bus = {
            **self._envelope("bus", now_s),
            "frames": totals.frames,
            "missing": totals.missing.total(),
            "corrupt": totals.corrupt.total(),
            "duplicates": totals.duplicates,
            "dropped": dict(self._receiver.dropped),
            "causes": totals.causes,
            "messages": {
                name: {
                    "frames": tally.frames,
                    "missing": tally.missing.total(),
                    "corrupt": tally.corrupt.total(),
                    "causes": tally.causes,
                }
                for name, tally in tallies.items()
            },
        }
        return Report(self._name, "bus", payload)

    def event(self, now_s: float, change: Change) -> Report:
        cell = change.finding.cell
        payload: payloads.Event = {
            **self._envelope("events", now_s),
            "event": change.event,
            "phase": change.phase,
            "cell": None if cell is None else cell + 1,
            "subject": change.subject,
            "text": change.finding.text,
            "evidence": change.finding.evidence,
        }
        return Report(self._name, "events", payload)
