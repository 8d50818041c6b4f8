"""What the monitor says about learning in `health`."""

import math

import numpy as np

from gateway.core.model import chemistry
from gateway.core.model.uncertain_model import UncertainModel
from gateway.core.monitor.meter import DEPTHS_SOC, Meter
from gateway.core.monitor.payloads import Learning, OcvCurve
from gateway.core.monitor.view import View
from gateway.core.values.estimate import MeanEstimate

_FULL_SOC = 0.97
# What was done this lately is not asked for: it is still to be learned, or had no more to teach.
_LATELY_S = 14 * 86_400.0
# Every second knot draws the curve well enough, and the last must be among them.
_SHOWN_KNOTS = np.r_[0 : len(chemistry.SOC) - 1 : 2, -1]


def summary(view: View, meter: Meter) -> Learning | None:
    if (mean := view.step.estimate.mean) is None:
        return None
    model = mean.model
    low, high = mean.model.seen_soc
    family = mean.curve.family
    return {
        "source": model.source,
        "chemistry": None if family == "file" else family,
        "seen_min_soc_pct": round(100 * low, 1),
        "seen_max_soc_pct": round(100 * high, 1),
        "empty_sigma_pct": round(100 * model.axis_sigma[0], 1),
        "full_sigma_pct": round(100 * model.axis_sigma[1], 1),
        "voltage_error_v": round(model.error_v, 4),
        "advice": advice(model, meter) if view.pack.estimator.learn else None,
        "curve": _curve(mean),
    }


def _curve(mean: MeanEstimate) -> OcvCurve:
    """One family can come with several voltage windows; the model's own tells them apart."""
    now = start = mean.curve
    if mean.model.source == "learned":
        full_v = mean.model.cell.voltage_max_v
        start = min(
            mean.prior.model.curves,
            key=lambda curve: (
                curve.family != now.family,
                abs(curve.series),
                abs(curve.ocv_v.item(-1) - full_v),
            ),
        )
    return {
        "soc_pct": (100 * chemistry.SOC[_SHOWN_KNOTS]).round(1),
        "ocv_v": now.ocv_v[_SHOWN_KNOTS].round(3),
        "ocv_sigma_v": np.linalg.norm(now.modes_v[:, _SHOWN_KNOTS], axis=0).round(3),
        "start_ocv_v": start.ocv_v[_SHOWN_KNOTS].round(3),
    }


def advice(model: UncertainModel, meter: Meter) -> str | None:
    """What would teach it most."""
    low, high = model.seen_soc
    if math.isnan(low):
        is_used = max(meter.in_ah, meter.out_ah) > model.cell.capacity_ah / 4
        first = "some hours of ordinary use, over a quarter of the capacity"
        return "more ordinary use" if is_used else first
    lacks_full = high < _FULL_SOC and not meter.since_full_s < _LATELY_S
    if lacks_full and model.axis_sigma[1] > model.axis_sigma[0] / 3:
        return "one full charge"
    for depth, since_s in zip(DEPTHS_SOC, meter.since_below_s, strict=True):
        if low > depth and not since_s < _LATELY_S:
            return f"one discharge below {100 * depth:.0f} %"
    return "one full charge" if lacks_full else None
