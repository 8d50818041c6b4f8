"""The chemistry library: a name and voltage limits in, the curves that the cell may have out."""

import tomllib
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gateway.core import bundled_files
from gateway.core.arrays import Floats
from gateway.core.model.cell import CellModel, Uncertainty

LIBRARY = bundled_files.CELLS.parent / "chemistries.toml"
SOC = np.r_[
    0, 0.005, 0.01, 0.02, 0.03, 0.045, 0.06, 0.08, np.linspace(0.1, 0.95, 35).round(3),
    0.965, 0.98, 0.99, 0.995, 1,
]  # fmt: skip
"""The knots of every curve."""
BRANCH_TAU_S = (10.0, 100.0, 1000.0)

# Owners say "NMC" of any 4.2 V cell, so a name only makes its own family likelier.
_LAYERED = {"nmc": 1.5, "nca": 1.2, "silicon": 1.2, "spinel": 0.7, "lco": 0.5}
ODDS = {
    "auto": _LAYERED | {"lfp": 4.0, "other": 0.05},
    "generic-nmc": _LAYERED | {"nmc": 1.8},
    "generic-nca": _LAYERED | {"nca": 3.0, "silicon": 2.0},
    "generic-lfp": {"lfp": 1.0},
}
# Sodium-ion and lithium titanate, for a pack whose limits are not given.
_OTHER_WINDOWS_V = ((1.5, 3.95), (1.5, 2.8))
_OTHER_SHAPE = (0, 0.015, 0.1, 0.5, 0.9, 1), (0, 0.2, 0.34, 0.62, 0.89, 1)
# A cell rests this far below the voltage at which its charge ended.
_RESTS_BELOW_V = 0.015
_FULL_SIGMA_V = 0.008
# Beyond what the library's few cells show: (sigma, length in SoC) of smooth departures.
_SLOPED_KERNELS_V = (0.045, 0.3), (0.012, 0.06)
_PLATEAU_KERNELS_V = (0.008, 0.3), (0.004, 0.06)
_WARP_SIGMA = 0.03
_WARP_LENGTH = 0.2


class Family(NamedTuple):
    """A prior over curves at `SOC`, which runs from one voltage limit to the other."""

    name: str
    odds: float
    ocv_v: Floats
    covariance_v2: Floats
    """Of departures in voltage."""
    warp_covariance: Floats
    """Of departures in SoC: a knee or step that comes sooner or later."""
    hysteresis_v: float
    window_v: tuple[float, float]

    @property
    def total_covariance_v2(self) -> Floats:
        slope_v = np.gradient(self.ocv_v, SOC)
        return self.covariance_v2 + np.outer(slope_v, slope_v) * self.warp_covariance


def kernel(points: Floats, sigma: float, length: float) -> Floats:
    """Matérn 3/2: smooth, but with room for a kink."""
    apart = np.sqrt(3) * np.abs(points[:, None] - points) / length
    return np.asarray(sigma**2 * (1 + apart) * np.exp(-apart))


def families(name: str, low_v: float | None = None, high_v: float | None = None) -> list[Family]:
    """Those that a cell of this name and these limits may belong to, likeliest first."""
    found = []
    low_v = low_v if low_v and low_v < (high_v or 3.9) - 0.1 else None
    for family, odds in ODDS[name].items():
        if family == "other":
            windows_v = [(low_v or high_v / 2, high_v)] if high_v else _OTHER_WINDOWS_V
            found += [_other(odds, (low_v or low, high)) for low, high in windows_v]
        elif name != "auto" or _suits(_library()[family]["window_v"], low_v, high_v):
            found.append(_from_library(family, odds, low_v, high_v))
    return sorted(found, key=lambda family: -family.odds)


@cache
def _library() -> dict[str, Any]:
    return tomllib.loads(LIBRARY.read_text(encoding="utf-8"))


def _suits(window_v: list[float], low_v: float | None, high_v: float | None) -> bool:
    empty_v, full_v = window_v
    return (low_v or empty_v) > empty_v - 0.3 and abs((high_v or full_v) - full_v) < 0.27


def _from_library(name: str, odds: float, low_v: float | None, high_v: float | None) -> Family:
    entry = _library()[name]
    plateau = name == "lfp"
    mean_v = np.array(entry["mean_v"])
    modes_v = np.reshape(entry["modes_v"], (-1, len(SOC)))
    window_v = (
        low_v or (2.8 if name in ("nmc", "spinel", "lco") else 2.5),
        high_v or (3.65 if plateau else 4.2),
    )
    # Limits that are far from this family's cannot say what empty and full mean.
    ends_v = np.clip(
        [window_v[0], window_v[1] - _RESTS_BELOW_V],
        [mean_v[0], np.interp(0.995 if plateau else 0.7, SOC, mean_v)],
        [np.interp(0.3, SOC, mean_v), mean_v[-1] + 0.25 * (not plateau)],
    )
    soc = np.r_[SOC, 1.25]
    beyond_v = np.r_[mean_v, mean_v[-1] + 0.3]
    empty, full = np.interp(ends_v, beyond_v, soc)
    within = empty + SOC * (full - empty)
    modes_v = np.array([np.interp(within, SOC, mode) for mode in modes_v]).reshape(-1, len(SOC))
    kernels_v = _PLATEAU_KERNELS_V if plateau else _SLOPED_KERNELS_V
    covariance_v2 = modes_v.T @ modes_v + sum(kernel(SOC, *sizes) for sizes in kernels_v)
    return Family(
        name,
        odds,
        np.asarray(np.interp(within, soc, beyond_v)),
        covariance_v2 if plateau else _pinned(covariance_v2, -1, _FULL_SIGMA_V),
        _warp_covariance(),
        entry["hysteresis_v"],
        window_v,
    )


def _other(odds: float, window_v: tuple[float, float]) -> Family:
    span_v = window_v[1] - _RESTS_BELOW_V - window_v[0]
    covariance_v2 = kernel(SOC, 0.2 * span_v, 0.3) + kernel(SOC, 0.015 * span_v, 0.06)
    covariance_v2 = _pinned(_pinned(covariance_v2, -1, _FULL_SIGMA_V), 0, 0.05 * span_v)
    ocv_v = window_v[0] + span_v * np.asarray(np.interp(SOC, *_OTHER_SHAPE))
    return Family("other", odds, ocv_v, covariance_v2, _warp_covariance(), 0.01, window_v)


def _warp_covariance() -> Floats:
    return _pinned(_pinned(kernel(SOC, _WARP_SIGMA, _WARP_LENGTH), 0, 0.004), -1, 0.003)


def _pinned(covariance: Floats, knot: int, sigma: float) -> Floats:
    """Given that the value at one knot is known to within `sigma`."""
    column = covariance[knot]
    return np.asarray(covariance - np.outer(column, column) / (column[knot] + sigma**2))


def stand_in(name: str, capacity_ah: float) -> CellModel:
    """One model for a name of the library. That of "auto" allows the voltages of all families."""
    found = families(name)
    if name == "auto":
        lows_v, highs_v = zip(*(family.window_v for family in found), strict=True)
        found = [families("generic-nmc")[0]._replace(window_v=(min(lows_v), max(highs_v)))]
    return replace(typical_cell(found[0], capacity_ah), library_name=name)


def typical_cell(family: Family, capacity_ah: float) -> CellModel:
    """The family's mean curve, with round, typical figures for all the rest."""
    soc = np.array([0, 0.05, 0.1, 0.2, 0.4, 0.6, 0.9, 0.97, 1])
    temperature_c = np.array([-30.0, -20, -10, 0, 10, 25, 40, 60])
    arrhenius = np.exp(2800 * (1 / (temperature_c + 273.15) - 1 / 298.15))[:, None]
    toward_empty = np.array([2.5, 1.8, 1.4, 1.1, 1, 1, 1, 1, 1])
    ones = np.ones((len(temperature_c), len(soc)))
    colder = np.sqrt(np.maximum(arrhenius, 1))
    curve_sigma_v = np.interp(soc, SOC, np.sqrt(family.total_covariance_v2.diagonal()))
    return CellModel(
        description=f"A typical cell of the {family.name} family.",
        capacity_ah=1.0,
        coulombic_efficiency=0.999,
        voltage_min_v=family.window_v[0],
        voltage_max_v=family.window_v[1],
        hysteresis_rate=60.0,
        net_hysteresis=True,
        temperature_c=temperature_c,
        ocv_soc=SOC,
        ocv_v=np.tile(family.ocv_v, (len(temperature_c), 1)),
        soc=soc,
        r0_ohm=0.07 * arrhenius * np.sqrt(toward_empty),
        branch_ohm=tuple(ohm * arrhenius * toward_empty for ohm in (0.015, 0.03, 0.04)),
        branch_tau_s=tuple(tau_s * ones for tau_s in BRANCH_TAU_S),
        hysteresis_v=family.hysteresis_v * ones,
        instant_hysteresis_v=0 * ones,
        uncertainty=Uncertainty(
            bias_v=colder * np.hypot(curve_sigma_v, 0.012),
            noise_v=0.005 * colder * toward_empty,
            bias_span=0.3,
            capacity=0.1,
            polarisation=0.7,
            soc=0.07,
        ),
    ).scaled_to(capacity_ah)
