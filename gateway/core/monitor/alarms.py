"""Checks of the battery itself. Each takes a view and yields verdicts."""

import math
from collections.abc import Iterator

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.monitor.view import View
from gateway.core.values.estimate import Estimate
from gateway.core.values.findings import Verdict, with_hysteresis

_WORN_PCT = 80.0  # where most warranties end
_NARROW_PCT = 10.0
_TRIED_CYCLES = 5.0
_LEAST_PEERS = 4
_OUTLIER_SIGMAS = 5.0
_OUTLIER_END_SHARE = 0.6
_LEAST_RESISTANCE_EXCESS = 0.25
_LEAST_CAPACITY_LACK = 0.08
_LEAST_LEAK_PER_DAY = 0.003
_LEAST_CHARGE_LACK = 0.02
_CELL_MISMATCH_V = 0.006
# A BMS often reports whole percent.
_BMS_MARGIN_PCT = 1.0


def bms_disagrees(view: View) -> Iterator[Verdict]:
    pack = view.string
    bms_pct = view.snapshot.bms_soc_pct
    soc_pct = 100 * pack.soc
    band_pct = 196 * pack.soc_sigma
    outside_pct = abs(bms_pct - soc_pct) - band_pct
    yield Verdict(
        "bms_disagrees",
        with_hysteresis(outside_pct > _BMS_MARGIN_PCT, outside_pct < 0),
        f"The BMS says {bms_pct:.0f} %, outside our {soc_pct:.1f} ± {band_pct:.1f} %.",
        {"bms_soc_pct": bms_pct, "soc_pct": round(soc_pct, 1), "band_pct": round(band_pct, 1)},
    )


def worn(view: View, cycles: float) -> Iterator[Verdict]:
    """The first models of a pack may be far off, so a wide band waits for some cycles."""
    health_pct, sigma_pct = (100 * each for each in view.health)
    band_pct = 1.96 * sigma_pct
    if not (health_pct < _WORN_PCT or ("worn", None) in view.watched):
        return
    rated_ah = view.pack.model.capacity_ah
    text = f"The battery holds {health_pct:.0f} ± {band_pct:.0f} % of its rated {rated_ah:.4g} Ah."
    if (gain_pct := 100 * view.balancing_gain_ah / rated_ah) >= 1:
        text += f" Balancing would regain {gain_pct:.0f} % of it."
    is_tried = band_pct < _NARROW_PCT or cycles > _TRIED_CYCLES
    yield Verdict(
        "worn",
        with_hysteresis(is_tried and health_pct + band_pct < _WORN_PCT, health_pct > _WORN_PCT),
        text,
        {"capacity_pct": round(health_pct, 1), "band_pct": round(band_pct, 1)},
    )


def outliers(view: View) -> Iterator[Verdict]:
    excess = _over_median(view.wear.resistance)
    wording = "has {:.0f} % more resistance"
    yield from _outliers(view, "resistance_high", excess, _LEAST_RESISTANCE_EXCESS, wording)
    excess = -_over_median(view.wear.capacity)
    wording = "has {:.0f} % less capacity"
    yield from _outliers(view, "capacity_low", excess, _LEAST_CAPACITY_LACK, wording)
    excess, doubt = view.leaks
    wording = "loses {:.1f} points a day more"
    yield from _outliers(view, "self_discharge_high", excess, _LEAST_LEAK_PER_DAY, wording, doubt)
    soc = np.where(view.seen.unread, np.nan, view.estimate.soc)
    excess = _middle(soc[np.isfinite(soc)]) - soc
    wording = "holds {:.1f} points less charge"
    doubt = _charge_doubt(view.estimate)
    yield from _outliers(view, "charge_low", excess, _LEAST_CHARGE_LACK, wording, doubt)


def _charge_doubt(estimate: Estimate) -> float:
    """On a plateau a few millivolts are many points, and at a knee all cells fan out."""
    if 2 * estimate.between_knees.sum() <= estimate.known.sum():
        return math.inf
    return _CELL_MISMATCH_V / max(_middle(estimate.properties.slope_v[estimate.known]), 1e-3)


def _outliers(
    view: View, event: str, excess: Floats, least: float, wording: str, doubt: float = 0.0
) -> Iterator[Verdict]:
    """A cell must stand out both from the others' scatter and by enough to matter."""
    peers = np.abs(excess[np.isfinite(excess)])
    scatter = 1.4826 * _middle(peers)
    threshold = max(least, _OUTLIER_SIGMAS * scatter) if len(peers) >= _LEAST_PEERS else math.nan
    watched = (cell for name, cell in view.watched if name == event and isinstance(cell, int))
    for cell in sorted({*np.flatnonzero(excess > threshold).tolist(), *watched}):
        own = excess.item(cell)
        yield Verdict(
            event,
            with_hysteresis(own > threshold + doubt, own < _OUTLIER_END_SHARE * threshold),
            f"Cell {cell + 1} {wording.format(100 * own)} than the median cell.",
            {"difference_pct": round(100 * own, 2), "others_scatter_pct": round(100 * scatter, 2)},
            cell,
            subject=cell,
        )


def _middle(values: Floats) -> float:
    return float(np.sort(values)[len(values) // 2]) if len(values) else math.nan


def _over_median(values: Floats) -> Floats:
    return values / _middle(values[np.isfinite(values)]) - 1
