"""Checks of a table's units against what a battery can do. A unit that was left out is inferred."""

from collections.abc import Callable

import numpy as np

from gateway.arrays import Floats
from gateway.errors import InputError
from gateway.sources.times.column import Times

HIGHEST_CELL_V = 6.0
_IMPOSSIBLE_C = 100.0
# A nameplate may be well off, and a sensor's offset adds up, but not to this many capacities.
_IMPOSSIBLE_CAPACITIES = 10.0
# These stand in where the capacity is not known yet.
_LARGEST_CELL_A, _LARGEST_CELL_AH = 2000.0, 1500.0


def in_amps_and_seconds(
    source: object,
    times: Times,
    current: Floats,
    unit_known: bool,
    capacity_ah: float | None,
    note: Callable[[str], None],
) -> tuple[Floats, Floats]:
    """The times and currents, scaled by a thousand if one had no unit and only that fits."""
    time_s, flowing = times.seconds, np.abs(current[np.isfinite(current) & (current != 0)])
    if len(flowing) < 3:
        return time_s, current
    # A few wild readings are the estimator's to reject.
    peak_a = float(np.percentile(flowing, 95, method="lower"))
    run_ah = _longest_run_ah(time_s, current, peak_a)
    most_a = _IMPOSSIBLE_C * capacity_ah if capacity_ah else _LARGEST_CELL_A
    most_ah = _IMPOSSIBLE_CAPACITIES * capacity_ah if capacity_ah else _LARGEST_CELL_AH
    if (peak_a <= most_a and run_ah <= most_ah) or not (
        capacity_ah or times.unit_assumed or not unit_known
    ):
        return time_s, current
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
        return time_s, current / 1000
    if far_off and milliseconds and not milliamps:
        note(f"{source}: {evidence}, so the time is read as milliseconds (--unit time=s if not).")
        return time_s / 1000, current
    remedies = [
        "the current is in milliamps (--unit current=mA)",
        *["the time is in milliseconds (--unit time=ms)"] * bool(milliseconds),
        "the capacity is larger (--capacity-ah)",
    ]
    raise InputError(f"{source}: {evidence}. Either {', or '.join(remedies)}. Say which.")


def _longest_run_ah(time_s: Floats, current_a: Floats, peak_a: float) -> float:
    """The most charge that a real load moves without turning, resting or passing a gap."""
    steps_s, current_a = np.diff(time_s), np.nan_to_num(current_a[1:])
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


def in_celsius(
    source: object, temperature: Floats, unit_known: bool, note: Callable[[str], None]
) -> Floats:
    """NaN where a value is no battery's temperature."""
    known = temperature[np.isfinite(temperature)]
    typical = float(np.median(known)) if len(known) and not unit_known else 0.0
    if 230 < typical < 350:
        note(f"{source}: temperatures near {typical:.0f} are read as kelvins.")
        temperature = temperature - 273.15
    elif 65 < typical < 140:
        note(
            f"{source}: temperatures near {typical:.0f} are read as Fahrenheit "
            "(--unit temperature=C if not)."
        )
        temperature = (temperature - 32) * 5 / 9
    return np.where((temperature > -60) & (temperature < 120), temperature, np.nan)
