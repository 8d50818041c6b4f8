"""What the monitor says about learning in `health`."""

import math
from typing import Any

import numpy as np

from gateway.arrays import Floats
from gateway.cell import chemistry
from gateway.cell.uncertain_model import UncertainModel
from gateway.monitor.view import View
from gateway.values.estimate import MeanEstimate

_DEEP_SOC, _DEEPEST_SOC, _FULL_SOC = 0.3, 0.1, 0.97
# Every second knot draws the curve well enough, and the last must be among them.
_SHOWN_KNOTS = np.r_[0 : len(chemistry.SOC) - 1 : 2, -1]


def summary(view: View) -> dict[str, Any] | None:
    if (mean := view.estimate.mean) is None:
        return None
    model, (low, high), family = mean.model, mean.model.seen_soc, mean.curve.family
    return {
        "source": model.source,
        "chemistry": None if family == "file" else family,
        "seen_min_soc_pct": round(100 * low, 1),
        "seen_max_soc_pct": round(100 * high, 1),
        "empty_sigma_pct": round(100 * model.axis_sigma[0], 1),
        "full_sigma_pct": round(100 * model.axis_sigma[1], 1),
        "voltage_error_v": round(model.error_v, 4),
        "advice": _advice(model) if view.pack.estimator.learn else None,
        "curve": _curve(mean),
    }


def _curve(mean: MeanEstimate) -> dict[str, Floats]:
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


def _advice(model: UncertainModel) -> str | None:
    """What would teach it most."""
    low, high = model.seen_soc
    if math.isnan(low):
        return "some hours of ordinary use, over a quarter of the capacity"
    if high < _FULL_SOC and model.axis_sigma[1] > model.axis_sigma[0] / 3:
        return "one full charge"
    for depth in (_DEEP_SOC, _DEEPEST_SOC):
        if low > depth:
            return f"one discharge below {100 * depth:.0f} %"
    return "one full charge" if high < _FULL_SOC else None
