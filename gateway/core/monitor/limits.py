"""The limit alarms. They go by what the BMS reports, trusted or not, and fail safe."""

from collections.abc import Iterator, Mapping

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.monitor.view import View
from gateway.core.values.description import PackDescription
from gateway.core.values.findings import Verdict
from gateway.core.values.part import Part
from gateway.core.values.readings import OPEN_THERMISTOR_BELOW_C, Role

_MARGINS = {"V": 0.05, "degC": 2.0}
# A charger holds the cells at the limit itself, and their readings scatter about it.
_TOLERANCES = {"V": 0.005, "degC": 0.0}
_STATED = {
    "voltage_low": "The BMS's lowest cell",
    "voltage_high": "The BMS's highest cell",
    "temperature_low": "The BMS's coldest sensor",
    "temperature_high": "The BMS's hottest sensor",
}


class Limits(Part):
    """An alarm ends only when each cell or sensor that passed the limit is seen back inside."""

    def __init__(self, pack: PackDescription, kept: Mapping[str, Floats]) -> None:
        sensor_count = len(pack.sensors.get(Role.TEMPERATURE, ()))
        self.offenders: dict[str, Floats] = {}
        """By event, 1 for each cell or sensor. The last is the extreme that the BMS states."""
        for event in _STATED:
            count = 1 + (pack.cell_count if event.startswith("voltage") else sensor_count)
            flags = kept.get(event, np.zeros(count))
            self.offenders[event] = flags if len(flags) == count else np.ones(count)

    def check(self, view: View) -> Iterator[Verdict]:
        seen = view.seen
        stated = view.stated
        least_v, most_v = voltage_limits(view)
        least_c = view.pack.limits.temperature_min_c
        most_c = view.pack.limits.temperature_max_c
        for event, sign, worst, extreme, limit, unit in (
            ("voltage_low", -1, seen.lowest_v, stated.lowest_v, least_v, "V"),
            ("voltage_high", 1, seen.highest_v, stated.highest_v, most_v, "V"),
            ("temperature_low", -1, seen.coldest_reported_c, stated.coldest_c, least_c, "degC"),
            ("temperature_high", 1, seen.hottest_reported_c, stated.hottest_c, most_c, "degC"),
        ):
            is_watched = (event, None) in view.watched
            bound = sign * limit + _TOLERANCES[unit]
            if not (is_watched or sign * worst > bound or sign * extreme > bound):
                continue
            own = seen.reported_v if unit == "V" else view.snapshot.reported_c
            values = np.append(own, extreme)
            excess = sign * (values - limit)
            if event == "temperature_low":
                excess[values < OPEN_THERMISTOR_BELOW_C] = np.nan
            beyond = excess > _TOLERANCES[unit]
            is_back = excess < -_MARGINS[unit]
            offenders = beyond | ((self.offenders[event] > 0) & ~is_back & is_watched)
            self.offenders[event] = offenders.astype(float)
            if beyond.any():
                # A cell or sensor of our own has a number, so it is the one to name.
                named = excess[:-1] if beyond[:-1].any() else excess
                yield _alarm(view, event, int(np.nanargmax(named)), values, limit, unit)
            elif (near := offenders & np.isfinite(excess)).any():
                nearest = int(np.where(near, excess, -np.inf).argmax())
                yield _alarm(view, event, nearest, values, limit, unit, is_beyond=False)
            else:
                yield Verdict(event, None if offenders.any() else False)


def voltage_limits(view: View) -> tuple[float, float]:
    limits = view.pack.limits
    model = view.model
    mean = view.step.estimate.mean
    if mean and mean.prior.setup.chemistry:
        model = view.pack.model  # Overcharged cells look like another chemistry too.
    return (
        limits.cell_min_v or model.voltage_min_v - _MARGINS["V"],
        limits.cell_max_v or model.voltage_max_v + _MARGINS["V"],
    )


def _alarm(
    view: View,
    event: str,
    worst: int,
    values: Floats,
    limit: float,
    unit: str,
    is_beyond: bool = True,
) -> Verdict:
    value = values.item(worst)
    side = "above" if value > limit else "below"
    suffix = "v" if unit == "V" else "c"
    side = side if is_beyond else "still close to"
    what = f"Cell {worst + 1}"
    cell: int | None = worst
    if worst == len(values) - 1:
        what = _STATED[event]
        cell = None
    elif unit != "V":
        what = f"Temperature sensor {worst + 1}"
        cell = int(np.abs(view.snapshot.sample.temperature_c - value).argmin())
    shown = unit.replace("deg", "°")
    text = f"{what} is at {value:.4g} {shown}, {side} the limit of {limit:.4g} {shown}."
    evidence = {f"value_{suffix}": round(value, 4), f"limit_{suffix}": round(limit, 4)}
    return Verdict(event, is_beyond or None, text, evidence, cell)
