"""Checks of a table's units against what a battery can do. A unit that was left out is inferred."""

from collections.abc import Callable

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.errors import InputError
from gateway.inputs.tables.times.column import Times
from gateway.inputs.units import CONVERSIONS

HIGHEST_CELL_V = 6.0
_IMPOSSIBLE_C = 100.0
# A nameplate may be well off, and a sensor's offset adds up, but not to this many capacities.
_IMPOSSIBLE_CAPACITIES = 10.0
# These stand in where the capacity is not known yet.
_LARGEST_CELL_A = 2000.0
_LARGEST_CELL_AH = 1500.0
# No battery is worked harder than this for a twentieth of the time.
_MOST_POWER_C = 10.0
# A cell's voltage moves by 0.02 to 1 V for each C, so a unit that is off by 1000 shows.
_MOST_RESPONSE_V_PER_C = 5.0
_SIGNIFICANT_SIGMAS = 3.0
_COLDEST_C = -60.0
_HOTTEST_C = 120.0
_HOTTEST_USUAL_C = 45.0
_LEAST_SURE_F = 65.0


def divisors(
    source: object,
    times: Times,
    current: Floats,
    unit_known: bool,
    capacity_ah: float | None,
    note: Callable[[str], None],
) -> tuple[float, float]:
    """For the times and the currents: a thousand if one had no unit and only that fits, else 1."""
    time_s = times.seconds
    flowing = np.abs(current[np.isfinite(current) & (current != 0)])
    if len(flowing) < 3:
        return 1, 1
    # A few wild readings are the estimator's to reject.
    peak_a = float(np.percentile(flowing, 95, method="lower"))
    run_ah = longest_run_ah(time_s, current, peak_a)
    most_a = _IMPOSSIBLE_C * capacity_ah if capacity_ah else _LARGEST_CELL_A
    most_ah = _IMPOSSIBLE_CAPACITIES * capacity_ah if capacity_ah else _LARGEST_CELL_AH
    if (peak_a <= most_a and run_ah <= most_ah) or not (
        capacity_ah or times.unit_assumed or not unit_known
    ):
        return 1, 1
    cell = f"a cell of {capacity_ah:g} Ah" if capacity_ah else "a cell"
    evidence = (
        f"{peak_a:.4g} A is too much for {cell}"
        if peak_a > most_a
        else f"{run_ah:.4g} Ah in one direction is too much for {cell}"
    )
    far_off = peak_a > most_a or run_ah > 10 * most_ah or not capacity_ah
    milliamps = not unit_known and peak_a < 1000 * most_a and run_ah < 1000 * most_ah
    milliseconds = (
        times.unit_assumed
        and peak_a <= most_a
        and run_ah < 1000 * most_ah
        and not (time_s % 1).any()
        and np.median(np.diff(time_s)) >= 10
    )
    if far_off and milliamps and not milliseconds:
        note(
            f"{source}: {evidence}, so the current is read as milliamps (--unit current=A if not)."
        )
        return 1, 1000
    if far_off and milliseconds and not milliamps:
        note(f"{source}: {evidence}, so the time is read as milliseconds (--unit time=s if not).")
        return 1000, 1
    remedies = [
        "the current is in milliamps or the like (--unit current=mA, 10mA or 100mA)",
        *["the time is in milliseconds (--unit time=ms)"] * bool(milliseconds),
        "the capacity is larger (--capacity-ah)",
    ]
    raise InputError(f"{source}: {evidence}. Either {', or '.join(remedies)}. Say which.")


def power_divisor(
    source: object,
    current_a: Floats,
    cell_v: Floats,
    capacity_ah: float | None,
    note: Callable[[str], None],
) -> float:
    """For a power without a unit: 1 for W, and 0.001 for kW. `current_a` takes it as watts."""
    known = np.isfinite(current_a) & (cell_v > 0)
    if not capacity_ah or not current_a[known].any():
        return 1
    rate_c = current_a[known] / capacity_ah
    cell_v = cell_v[known]
    if 1000 * np.percentile(np.abs(rate_c[rate_c != 0]), 95) > _MOST_POWER_C:
        return 1
    step_c = np.diff(rate_c)
    step_v = np.diff(cell_v)
    slope = abs(step_c @ step_v) / (step_c @ step_c or np.inf)
    sigma = np.sqrt((step_v @ step_v) / (step_c @ step_c) / len(step_c)) if step_c.any() else np.inf
    if slope + _SIGNIFICANT_SIGMAS * sigma < _MOST_RESPONSE_V_PER_C:
        return 1
    if slope - _SIGNIFICANT_SIGMAS * sigma > _MOST_RESPONSE_V_PER_C:
        note(f"{source} moves the voltage as kW would, and is read so (--unit power=W if not).")
        return 1e-3
    raise InputError(
        f"{source} may be in watts (--unit power=W) or in kilowatts (--unit power=kW). Say which."
    )


def longest_run_ah(time_s: Floats, current_a: Floats, peak_a: float) -> float:
    """The most charge that a real load moves without turning, resting or passing a gap."""
    steps_s = np.diff(time_s)
    current_a = np.nan_to_num(current_a[1:])
    if not (steps_s > 0).any():
        return 0.0
    logged = steps_s <= 10 * np.percentile(steps_s[steps_s > 0], 90)
    direction = np.sign(current_a) * (np.abs(current_a) > 0.05 * peak_a) * logged
    run = np.cumsum(np.diff(direction, prepend=0) != 0)
    return float(np.bincount(run, direction * current_a * steps_s).max() / 3600)


def in_cell_volts(source: object, voltage: Floats, note: Callable[[str], None]) -> Floats:
    """Raises if the values are those of no cell, in volts or in millivolts."""
    typical = abs(float(np.nanmedian(voltage)))
    if 1000 <= typical <= 1000 * HIGHEST_CELL_V:
        note(f"{source}: voltages near {typical:.0f} are read as millivolts.")
        return voltage / 1000
    if not 0.02 < typical < HIGHEST_CELL_V:
        raise InputError(
            f"{source}: a voltage of {typical:.4g} V is not that of one cell. "
            "Check --column voltage=TITLE and --unit voltage=UNIT."
        )
    return voltage


def celsius_conversion(
    source: object, temperature: Floats, unit_known: bool, note: Callable[[str], None]
) -> tuple[float, float]:
    """The factor and the offset for temperatures like these."""
    known = temperature[np.isfinite(temperature)]
    typical = float(np.median(known)) if len(known) else 0.0
    near = f"{source}: temperatures near {typical:.0f} are"
    if not unit_known and 230 < typical < 350:
        note(f"{near} read as kelvins (--unit temperature=0.1C if they are tenths of a degree).")
        return CONVERSIONS["temperature"]["k"]
    if not unit_known and _LEAST_SURE_F < typical < 140:
        note(f"{near} read as Fahrenheit (--unit temperature=C if not).")
        return CONVERSIONS["temperature"]["f"]
    if not _COLDEST_C < typical < _HOTTEST_C:
        note(f"{near} no battery's, and are left out (--unit temperature=0.1C if they are tenths).")
    return CONVERSIONS["temperature"]["c"]


def refuse_cool_fahrenheit(source: object, typical: float) -> None:
    """A pack that lives above 45 degC is rarer than a cellar in Fahrenheit, but both exist."""
    if _HOTTEST_USUAL_C < typical <= _LEAST_SURE_F:
        raise InputError(
            f"{source}: temperatures near {typical:.0f} may be in Fahrenheit (--unit "
            "temperature=F) or Celsius (--unit temperature=C). Say which."
        )


def in_celsius(temperature: Floats, conversion: tuple[float, float]) -> Floats:
    """NaN where a value is no battery's temperature."""
    temperature_c = temperature * conversion[0] + conversion[1]
    is_possible = (temperature_c > _COLDEST_C) & (temperature_c < _HOTTEST_C)
    return np.where(is_possible, temperature_c, np.nan)
