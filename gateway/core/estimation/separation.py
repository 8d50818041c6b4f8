"""Solution separation: the SoC by counting alone, kept beside the one that the voltage gives.

The count starts anew wherever the two have agreed for some hours. When they part, one of the
sensors is wrong, and the filter cannot know which. So the band covers both until a full charge
decides, or they meet again, or a later count bears out the filter.
"""

import math
from typing import NamedTuple

from gateway.core.estimation.averaging import Count
from gateway.core.estimation.kalman import Gaussian
from gateway.core.estimation.mean_filter import MeanFilter
from gateway.core.values.findings import Verdict
from gateway.core.values.interval import Interval

_SETTLED_S = 1800.0  # after a gap, the voltage first has to find the SoC
_RENEWED_S = 3 * 3600.0  # so a count is three to six hours old
_PARTED_SIGMAS = 3.0
_MET_SIGMAS = 1.5
_LEAST_SOC = 0.04  # less is a flaw in the curve
_BORNE_OUT_SOC = 0.3  # no curve is flat for so long
_BORNE_OUT_S = 12 * 3600.0


class Agreement(NamedTuple):
    """The filter's summary at one interval, and the running count then."""

    summary: Gaussian
    total: Count

    def apart(self, mean_filter: MeanFilter, total: Count, soc: float) -> tuple[float, float]:
        """How far the count from here lies above `soc`, and the count's sigma."""
        counted, gain, variance = mean_filter.counted_soc(self.summary, total.minus(self.total))
        variance += float(gain @ self.summary.covariance[..., 0] @ gain)
        return min(max(counted, 0), 1) - min(max(soc, 0), 1), math.sqrt(variance)


class Separation(NamedTuple):
    older: Agreement | None = None
    newer: Agreement | None = None
    apart_soc: float = 0.0
    """The count less the filter's SoC. It is 0 while they agree."""
    count_sigma: float = 0.0

    def after(
        self, mean_filter: MeanFilter, now: Agreement, interval: Interval[float]
    ) -> "Separation":
        if interval.awake_s < _SETTLED_S or interval.gap_s:
            return Separation()
        if self.older is None or self.newer is None or interval.full:
            return Separation(now, now)
        apart, sigma = self.older.apart(mean_filter, now.total, interval.soc)
        since = now.total.minus(self.newer.total)
        sigmas = _MET_SIGMAS if self.apart_soc else _PARTED_SIGMAS
        if not _have_parted(apart, sigma, sigmas):
            is_due = since.elapsed_s > _RENEWED_S
            return Separation(self.newer, now) if is_due else Separation(self.older, self.newer)
        if _have_parted(*self.newer.apart(mean_filter, now.total, interval.soc), _MET_SIGMAS):
            return Separation(self.older, now, apart, sigma)
        moved_soc = abs(since.charge_as) / 3600 / mean_filter.model.cell.capacity_ah
        if self.apart_soc and (moved_soc > _BORNE_OUT_SOC or since.elapsed_s > _BORNE_OUT_S):
            return Separation(self.newer, now)
        return Separation(self.older, self.newer if self.apart_soc else now, apart, sigma)

    def on_new_axis(self, now: Agreement) -> "Separation":
        """Under another model. A count that has parted stays as far away."""
        mean = now.summary.mean.copy()
        mean[0] += self.apart_soc
        return self._replace(older=now._replace(summary=now.summary._replace(mean=mean)), newer=now)

    @property
    def reach_soc(self) -> float:
        """The band that covers the count."""
        return abs(self.apart_soc) + self.count_sigma

    def verdict(self) -> Verdict:
        way = "higher" if self.apart_soc > 0 else "lower"
        text = (
            f"The counted charge puts the SoC {100 * abs(self.apart_soc):.0f} points {way} than "
            "the voltage does. The band covers both."
        )
        evidence = {"apart_pct": round(100 * self.apart_soc, 1)}
        return Verdict("count_disagrees", bool(self.apart_soc), text, evidence)


def _have_parted(apart_soc: float, sigma: float, sigmas: float) -> bool:
    return abs(apart_soc) > math.hypot(sigmas * sigma, _LEAST_SOC)
