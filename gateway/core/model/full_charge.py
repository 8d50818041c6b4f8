"""Recognising the end of a charge, and the SoC that it stands for."""

import math

import numpy as np

from gateway.core.arrays import Floats, Value
from gateway.core.model.knees import MILD_C
from gateway.core.model.rest import IDLE_C

_TAPERED_C = 0.1
_FASTEST_C = 1.0
_CHARGER_TOLERANCE_V = 0.02
_BEYOND_LIMIT_V = 0.15  # more is a wrong reading
_PAST_PLATEAU_V = 3.40  # LFP at rest is below this until it is 99 % full
_UPPER_PLATEAU_V = 3.35  # and under charge it is above this from about three quarters
_CUT_OFF_V = 3.58  # a BMS for LFP stops the charge with a cell at 3.6 to 3.65 V
_KNEE_TOP_V = 3.6  # a warm cell, even a worn one, stays below this until it has left the plateau,
_KNEE_FASTEST_C = 2.0  # at up to this rate
_LEAST_LEAD_SOC = 0.02  # of a cell on the knee over those on the plateau
_DROP_MARGIN = 1.3
# At constant voltage the current dies away in about this time, which gives the charge to come.
# It is a few minutes for a new cell and an hour for an old bank, so it is its own sigma too.
_TAPER_H = 0.3
_PLATEAU_TAPER_H = 0.08
_SIGMA = 0.003
AFTER_CHARGE_S = 1800.0
"""For so long the voltage is still the charger's, and says nothing against the measured SoC."""
INDEPENDENT_S = 900.0


def fullness(
    voltage_v: float,
    highest_v: float,
    charging_c: float,
    rise_v: float,
    temperature_c: float,
    lead_soc: float,
    full_v: float,
    has_plateau: bool,
) -> float:
    """0 unless the charge is ending; else the SoC that the median cell will end at.

    `rise_v` is what the model puts down to the current, and `lead_soc` how far the fullest cell is
    ahead. A sloping curve is full when the current has tapered at the limit. LFP is full once it
    has left its plateau, whatever the limit and at any current.
    """
    if charging_c < -IDLE_C or voltage_v > full_v + _BEYOND_LIMIT_V:
        return 0.0
    if not has_plateau:
        at_limit_v = full_v - _CHARGER_TOLERANCE_V
        if charging_c > _TAPERED_C or highest_v < at_limit_v:
            return 0.0
        return 1.0 if voltage_v >= at_limit_v else 1 - max(lead_soc, 0.005)
    is_at_top = voltage_v >= max(_KNEE_TOP_V, _PAST_PLATEAU_V + rise_v)
    if is_at_top and temperature_c > MILD_C and charging_c <= _KNEE_FASTEST_C:
        return 1.0
    if charging_c > _FASTEST_C:
        return 0.0
    # Charge transfer saturates, so the rise grows more slowly than the current; in the cold, more.
    most_rise_v = max(min(0.6 * charging_c, 0.04 + 0.25 * charging_c), 0) * _cold(temperature_c)
    if voltage_v - max(most_rise_v, _DROP_MARGIN * rise_v) >= _PAST_PLATEAU_V:
        return 1.0
    is_cut_off = highest_v - max(rise_v - 0.1, 0) >= _CUT_OFF_V and charging_c > IDLE_C
    if is_cut_off and voltage_v - rise_v / 2 > _UPPER_PLATEAU_V:
        return 1 - max(lead_soc, _LEAST_LEAD_SOC)
    return 0.0


def _cold(temperature_c: float) -> float:
    return math.exp(max(15 - temperature_c, 0) / 25)


def soc_when_full(
    full: Value, current_c: Value, since_full_s: Value, has_plateau: bool
) -> tuple[Floats, Floats]:
    """The SoC of an interval with this `fullness`, and its variance.

    Intervals within a quarter of an hour of the last full one share its vote.
    """
    to_come = (_PLATEAU_TAPER_H if has_plateau else _TAPER_H) * np.maximum(-current_c, 0)
    shared = np.maximum(INDEPENDENT_S / np.maximum(since_full_s, 1), 1)
    sigma = _SIGMA + (1 - full) / 2 + to_come
    return np.asarray(full - to_come), np.asarray(sigma**2 * shared)
