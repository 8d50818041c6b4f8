"""Events about the battery: limits, cells that stand out, and a BMS that disagrees."""

import math
from functools import partial

import numpy as np

from gateway.arrays import Floats
from gateway.cell.model import CellModel
from gateway.estimation.health import Wear
from gateway.monitor.events import Events, Finding
from gateway.monitor.view import View, extremes
from gateway.settings.pack import Limits

_LIMIT_DELAY_S, _LIMIT_CLEAR_S = 3.0, 10.0
_VOLTAGE_MARGIN_V, _TEMPERATURE_MARGIN_C = 0.05, 2.0
_LEAST_PEERS = 4
_OUTLIER_SIGMAS, _OUTLIER_DELAY_S, _OUTLIER_END_SHARE = 5.0, 300.0, 0.6
_LEAST_RESISTANCE_EXCESS, _LEAST_CAPACITY_LACK, _LEAST_LEAK_PER_DAY = 0.25, 0.08, 0.003
# A BMS often reports whole percent.
_BMS_MARGIN_PCT, _BMS_DELAY_S = 1.0, 60.0


class AlarmWatch:
    def __init__(self, limits: Limits, model: CellModel, events: Events) -> None:
        self._limits, self._events = limits, events
        self._low_v = limits.cell_min_v or model.voltage_min_v - _VOLTAGE_MARGIN_V
        self._high_v = limits.cell_max_v or model.voltage_max_v + _VOLTAGE_MARGIN_V

    def after_step(self, view: View) -> None:
        limits, (low_v, high_v) = self._limits, view.cell_range_v
        low_c, high_c = extremes(view.sensors_c)
        for event, sign, value, limit, by_cell, unit in (
            ("voltage_low", -1, low_v, self._low_v, view.cell_v, "V"),
            ("voltage_high", 1, high_v, self._high_v, view.cell_v, "V"),
            ("temperature_low", -1, low_c, limits.temperature_min_c, view.cell_c, "degC"),
            ("temperature_high", 1, high_c, limits.temperature_max_c, view.cell_c, "degC"),
        ):
            excess = sign * (value - limit)
            self._events.watch(
                view.now_s,
                (event, None),
                excess > 0,
                excess < -(_VOLTAGE_MARGIN_V if unit == "V" else _TEMPERATURE_MARGIN_C),
                partial(_past_limit, by_cell, sign, value, limit, unit),
                _LIMIT_DELAY_S,
                _LIMIT_CLEAR_S,
            )

    def review(self, view: View, wear: Wear, leak_per_day: Floats) -> None:
        soc_pct, band_pct = 100 * view.pack.soc, 196 * view.pack.soc_sigma
        outside_pct = abs(view.bms_soc_pct - soc_pct) - band_pct
        self._events.watch(
            view.now_s,
            ("bms_disagrees", None),
            outside_pct > _BMS_MARGIN_PCT,
            outside_pct < 0,
            lambda: Finding(
                f"The BMS says {view.bms_soc_pct:.0f} %, outside our {soc_pct:.1f} ± "
                f"{band_pct:.1f} %.",
                {
                    "bms_soc_pct": view.bms_soc_pct,
                    "soc_pct": round(soc_pct, 1),
                    "band_pct": round(band_pct, 1),
                },
            ),
            _BMS_DELAY_S,
            _BMS_DELAY_S,
        )
        for event, excess, least, wording in (
            (
                "resistance_high",
                _over_median(wear.resistance),
                _LEAST_RESISTANCE_EXCESS,
                "has {:.0f} % more resistance",
            ),
            (
                "capacity_low",
                -_over_median(wear.capacity),
                _LEAST_CAPACITY_LACK,
                "has {:.0f} % less capacity",
            ),
            (
                "self_discharge_high",
                leak_per_day,
                _LEAST_LEAK_PER_DAY,
                "loses {:.1f} points a day more",
            ),
        ):
            self._watch_outliers(view.now_s, event, excess, least, wording)

    def _watch_outliers(
        self, now_s: float, event: str, excess: Floats, least: float, wording: str
    ) -> None:
        """A cell must stand out both from the others' scatter and by enough to matter."""
        peers = np.abs(excess[np.isfinite(excess)])
        if len(peers) < _LEAST_PEERS:
            return
        scatter = 1.4826 * _middle(peers)
        threshold = max(least, _OUTLIER_SIGMAS * scatter)
        for cell in sorted(
            {*np.flatnonzero(excess > threshold).tolist(), *self._events.cells_watched(event)}
        ):
            excess_pct = 100 * float(excess[cell])
            finding = Finding(
                f"Cell {cell + 1} {wording.format(excess_pct)} than the median cell.",
                {
                    "difference_pct": round(excess_pct, 2),
                    "others_scatter_pct": round(100 * scatter, 2),
                },
                cell,
            )
            self._events.watch(
                now_s,
                (event, cell),
                excess[cell] > threshold,
                excess[cell] < _OUTLIER_END_SHARE * threshold,
                finding._replace,
                _OUTLIER_DELAY_S,
                _OUTLIER_DELAY_S,
            )


def _middle(values: Floats) -> float:
    return float(np.sort(values)[len(values) // 2]) if len(values) else math.nan


def _over_median(values: Floats) -> Floats:
    return values / _middle(values[np.isfinite(values)]) - 1


def _past_limit(by_cell: Floats, sign: int, value: float, limit: float, unit: str) -> Finding:
    cell = int(np.nanargmax(sign * by_cell))
    suffix = "v" if unit == "V" else "c"
    return Finding(
        f"Cell {cell + 1} is at {value:.4g} {unit}, {'above' if sign > 0 else 'below'} the limit "
        f"of {limit:.4g} {unit}.",
        {f"value_{suffix}": round(value, 4), f"limit_{suffix}": round(limit, 4)},
        cell,
    )
