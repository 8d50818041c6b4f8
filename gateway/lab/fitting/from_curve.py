"""A cell from an OCV curve alone: everything else is a generic cell's."""

from dataclasses import replace

import numpy as np
from scipy.optimize import isotonic_regression

from gateway.core.errors import InputError
from gateway.core.model.cell import CellModel
from gateway.core.model.chemistry import stand_in
from gateway.lab.fitting.regression import OcvCurve

_LFP_BELOW_V = 3.45


def from_polynomial(coefficients: list[float]) -> OcvCurve:
    soc = np.linspace(0, 1, 101)
    return checked(OcvCurve(soc, np.asarray(np.polyval(coefficients, soc))), "--ocv-polynomial")


def checked(curve: OcvCurve, source: object) -> OcvCurve:
    voltage_v = curve.voltage_v
    if not (voltage_v.min() > 0.5 and voltage_v.max() < 6 and voltage_v[-1] > voltage_v[0]):
        raise InputError(
            f"{source}: the OCV runs from {voltage_v[0]:.4g} V empty to {voltage_v[-1]:.4g} V "
            "full, which no cell "
            "does. SoC must rise with charge; a polynomial takes it from 0 to 1, highest power "
            "first."
        )
    return curve._replace(voltage_v=isotonic_regression(voltage_v).x)


def cell_from_curve(curve: OcvCurve, capacity_ah: float) -> CellModel:
    is_lfp = np.interp(0.7, curve.soc, curve.voltage_v) < _LFP_BELOW_V
    generic = stand_in("generic-lfp" if is_lfp else "generic-nmc", capacity_ah)
    return replace(
        generic,
        library_name="",
        ocv_soc=curve.soc,
        ocv_v=np.tile(curve.voltage_v, (len(generic.temperature_c), 1)),
        voltage_min_v=min(generic.voltage_min_v, float(curve.voltage_v[0])),
        voltage_max_v=max(generic.voltage_max_v, float(curve.voltage_v[-1])),
    )
