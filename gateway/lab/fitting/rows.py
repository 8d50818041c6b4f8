"""Tests put on a common SoC axis, with a weight for every row."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from gateway.core.arrays import Bools, Floats
from gateway.core.errors import InputError
from gateway.core.values.recording import Recording

DEFAULT_EFFICIENCY = 0.997
# Colder tests reach their voltage limits early, so their ends are neither empty nor full.
_WARM_C = 12.0
# Residuals this close in time count as one independent sample.
_INDEPENDENT_S = 100.0
_TYPICAL_TEST_S = 10_000.0
_FIRST_ROW_SAMPLES = 5.0
# OCV tests give the shape and the charge side. They are often from another day or cell than the
# dynamic tests, which show the cell as it is used and so get most of the say.
_OCV_DISCHARGE_SAMPLES = 1.0
_OCV_CHARGE_SAMPLES = 5.0


@dataclass(frozen=True)
class Rows:
    elapsed_s: Floats
    current_c: Floats
    mean_c: Floats
    voltage_v: Floats
    temperature_c: Floats
    soc: Floats
    weight: Floats
    dynamic: Bools
    first: Bools
    """The first row of each test."""

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


def _mean_current_a(test: Recording) -> Floats:
    return test.current_a if test.mean_current_a is None else test.mean_current_a


def discharged_ah(test: Recording, efficiency: float = 1.0) -> Floats:
    moved_ah = _mean_current_a(test) * np.diff(test.time_s, prepend=test.time_s[0]) / 3600
    return np.cumsum(np.where(moved_ah < 0, efficiency, 1) * moved_ah)


def _is_warm(test: Recording) -> bool:
    return bool(test.temperature_c.mean() > _WARM_C)


def measured_capacity_ah(ocv_tests: Sequence[Recording], others: Sequence[Recording]) -> float:
    """From the OCV tests nearest 25 degC; without any, the deepest discharge."""
    spans_ah = [float(np.ptp(discharged_ah(test))) for test in ocv_tests or others]
    if max(spans_ah) <= 0:
        raise InputError("no current flows in these tests. Check the current column.")
    if not ocv_tests:
        return max(spans_ah)
    apart_c = np.array([abs(test.temperature_c.mean() - 25) for test in ocv_tests])
    return float(np.max(np.array(spans_ah)[apart_c < apart_c.min() + 2]))


def measured_efficiency(ocv_tests: Sequence[Recording]) -> float:
    """From warm tests that go from full to empty and back. Most do not balance well enough."""
    ratios = []
    for test in filter(_is_warm, ocv_tests):
        level_ah = discharged_ah(test)
        bottom = level_ah.argmax()
        back_ah = level_ah[bottom] - level_ah[bottom:].min()
        if back_ah > 0 and 0.99 <= level_ah[bottom] / back_ah <= 1:
            ratios.append(level_ah[bottom] / back_ah)
    return float(np.median(ratios)) if len(ratios) > 1 else DEFAULT_EFFICIENCY


def _rows(test: Recording, capacity_ah: float, soc: Floats, weight: Floats, dynamic: bool) -> Rows:
    if soc.min() < -0.25 or soc.max() > 1.1:
        raise InputError(
            f"{test.name}: counting from its start takes SoC from {100 * soc.min():.0f} to "
            f"{100 * soc.max():.0f} %. Check --capacity-ah, --initial-soc-pct and "
            "--current-positive."
        )
    missing = ~np.isfinite(test.voltage_v)
    return Rows(
        elapsed_s=np.diff(test.time_s, prepend=test.time_s[0]),
        current_c=test.current_a / capacity_ah,
        mean_c=_mean_current_a(test) / capacity_ah,
        voltage_v=np.nan_to_num(test.voltage_v),
        temperature_c=test.temperature_c,
        soc=soc,
        weight=weight * ~missing,
        dynamic=np.full(len(soc), dynamic),
        first=np.arange(len(soc)) == 0,
    )


def dynamic_rows(
    test: Recording, capacity_ah: float, efficiency: float, initial_soc: float
) -> Rows:
    seconds = np.minimum(np.diff(test.time_s, prepend=test.time_s[0]), 10.0)
    # A long test says more than a short one, but not in proportion: its errors repeat.
    weight = seconds / _INDEPENDENT_S / np.sqrt(max(1, seconds.sum() / _TYPICAL_TEST_S))
    # The first row is the one whose state is known exactly.
    weight[0] = _FIRST_ROW_SAMPLES
    soc = initial_soc - discharged_ah(test, efficiency) / capacity_ah
    return _rows(test, capacity_ah, soc, weight, dynamic=True)


def ocv_rows(test: Recording, capacity_ah: float, efficiency: float, test_count: int) -> Rows:
    """A slow or pulsed test in either order. The way back is scaled to end where the test began."""
    soc = -discharged_ah(test, efficiency) / capacity_ah
    starts_full = -soc.min() >= soc.max()
    turn = soc.argmin() if starts_full else soc.argmax()
    back = soc[turn:] - soc[turn]
    reach = np.abs(back).max()
    if _is_warm(test) and reach > 0.7 * abs(soc[turn]):
        soc[turn:] = soc[turn] + back * abs(soc[turn]) / reach
    soc += 1 if starts_full else 1 - soc.max()
    seconds = np.diff(test.time_s, prepend=test.time_s[0])
    charging = (np.arange(len(soc)) > turn) == starts_full
    samples = np.where(charging, _OCV_CHARGE_SAMPLES, _OCV_DISCHARGE_SAMPLES)
    weight = samples * seconds / seconds.sum() / np.sqrt(test_count)
    return _rows(test, capacity_ah, soc, weight, dynamic=False)
