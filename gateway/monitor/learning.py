"""What the monitor says about learning: its events, its part of `health`, and `revised`."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from gateway.arrays import Floats, middle
from gateway.cell import chemistry
from gateway.cell.prior import Prior
from gateway.estimation.dynamics import SOC
from gateway.estimation.pack import pack_state
from gateway.estimation.tracking.lead import Lead
from gateway.estimation.tracking.revision import Revision
from gateway.monitor.view import View
from gateway.values.findings import Verdict

_DEEP_SOC, _DEEPEST_SOC, _FULL_SOC = 0.3, 0.1, 0.97
# Every second knot draws the curve well enough, and the last must be among them.
_SHOWN_KNOTS = np.r_[0 : len(chemistry.SOC) - 1 : 2, -1]


def events(view: View) -> Iterator[Verdict]:
    lead = view.estimate.lead
    if lead is not None and lead.became_full:
        yield Verdict("full_charge", "once", "The pack is fully charged.")
    if lead is not None and lead.model_is_new:
        knowledge, (low, high) = lead.knowledge, lead.knowledge.seen_soc
        capacity_ah, sigma = knowledge.model.capacity_ah, lead.capacity_sigma
        yield Verdict(
            "model_updated",
            "once",
            f"A better cell model was learned, from {100 * low:.0f} to {100 * high:.0f} % SoC: "
            f"{capacity_ah:.4g} ± {1.96 * sigma * capacity_ah:.2g} Ah.",
            {
                "capacity_ah": round(capacity_ah, 3),
                "capacity_sigma_ah": round(sigma * capacity_ah, 3),
                "offset_a": round(knowledge.offset_a, 3),
                "voltage_error_v": round(knowledge.error_v, 4),
            },
        )


def summary(view: View) -> dict[str, Any] | None:
    if (lead := view.estimate.lead) is None:
        return None
    knowledge, (low, high) = lead.knowledge, lead.knowledge.seen_soc
    return {
        "source": knowledge.source,
        "chemistry": None if lead.family == "file" else lead.family,
        "seen_min_soc_pct": round(100 * low, 1),
        "seen_max_soc_pct": round(100 * high, 1),
        "empty_sigma_pct": round(100 * knowledge.axis_sigma[0], 1),
        "full_sigma_pct": round(100 * knowledge.axis_sigma[1], 1),
        "voltage_error_v": round(knowledge.error_v, 4),
        "advice": _advice(lead) if view.pack.estimator.learn else None,
        "curve": _curve(lead, view.pack.prior),
    }


def _curve(lead: Lead, prior: Prior) -> dict[str, Floats]:
    """One family can come with several voltage windows; the model's own tells them apart."""
    start = min(
        prior.knowledge.curves,
        key=lambda curve: (
            curve.family != lead.family,
            abs(curve.ocv_v.item(-1) - lead.model.voltage_max_v),
        ),
    )
    now = lead.knowledge.curves[0] if lead.knowledge.source == "learned" else start
    return {
        "soc_pct": (100 * chemistry.SOC[_SHOWN_KNOTS]).round(1),
        "ocv_v": now.ocv_v[_SHOWN_KNOTS].round(3),
        "ocv_sigma_v": np.linalg.norm(now.modes_v[:, _SHOWN_KNOTS], axis=0).round(3),
        "start_ocv_v": start.ocv_v[_SHOWN_KNOTS].round(3),
    }


def _advice(lead: Lead) -> str | None:
    """What would teach it most."""
    low, high = lead.knowledge.seen_soc
    if math.isnan(low):
        return "some hours of ordinary use, over a quarter of the capacity"
    if high < _FULL_SOC and lead.knowledge.axis_sigma[1] > lead.knowledge.axis_sigma[0] / 3:
        return "one full charge"
    for depth in (_DEEP_SOC, _DEEPEST_SOC):
        if low > depth:
            return f"one discharge below {100 * depth:.0f} %"
    return "one full charge" if high < _FULL_SOC else None


def revised(view: View, revision: Revision, wall_offset_s: float) -> dict[str, Any]:
    """The cells are taken to have kept their present places beside the median cell."""
    estimate = view.estimate
    scale = middle(estimate.capacity_ah[estimate.known]) / estimate.capacity_ah
    now = estimate.lead.shared.mean[0] if estimate.lead and estimate.lead.shared else math.nan
    capacity = estimate.capacity_ah, estimate.capacity_sigma_ah
    socs = ((estimate.belief.state[SOC] + (soc - now) * scale).clip(0, 1) for soc in revision.soc)
    packs = [pack_state(np.where(estimate.known, soc, np.nan), soc, *capacity).soc for soc in socs]
    return {
        "times": (revision.time_s + wall_offset_s).round(1),
        "soc_pct": (100 * np.array(packs)).round(2),
        "soc_sigma_pct": (100 * revision.soc_sigma).round(2),
    }
