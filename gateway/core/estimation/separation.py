"""Solution separation: the SoC by counting alone, kept beside the one that the voltage gives.

The count starts anew wherever the two have agreed for some hours. When they part, one of the
sensors is wrong, and the filter cannot know which. So the band covers both until a full charge
decides, or they meet again, or a later count bears out the filter.
"""

import math
from typing import NamedTuple

from gateway.core.estimation.averaging import Count
from gateway.core.estimation.kalman import SOC, Gaussian
from gateway.core.estimation.mean_filter import FORGIVEN_S, MeanFilter
from gateway.core.values.findings import Verdict
from gateway.core.values.interval import Interval

_SETTLED_S = 1800.0  # after a gap, the voltage first has to find the SoC
_RENEWED_S = 3 * 3600.0  # so a count is three to six hours old
_PARTED_SIGMAS = 3.0
_MET_SIGMAS = 1.5
_LEAST_SOC = 0.04  # less is a flaw in the curve
_BORNE_OUT_SOC = 0.3  # no curve is flat for so long
_BORNE_OUT_S = 12 * 3600.0
_STRAY_SHARE = 1.0  # a faulty sensor may be off by all that it reads,
_STRAY_C = 0.1  # and by this much at rest


class Agreement(NamedTuple):
    """The filter's summary at one interval, and the running count then."""

    summary: Gaussian
    total: Count
    unseen_as2: float = 0.0
    """The running variance of the charge that no sensor saw."""

    def apart(self, mean_filter: MeanFilter, total: Count, soc: float) -> tuple[float, float]:
        """How far the count from here lies above `soc`, and the count's sigma."""
        counted, gain, variance = mean_filter.counted_soc(self.summary, total.minus(self.total))
        variance += float(gain @ self.summary.covariance[..., 0] @ gain)
        return min(max(counted, 0), 1) - min(max(soc, 0), 1), math.sqrt(variance)


class Separation(NamedTuple):
    older: Agreement | None = None
    newer: Agreement | None = None
    apart_soc: float = 0.0
    """The count less the filter's SoC, while the band must cover it."""
    count_sigma: float = 0.0
    have_parted: bool = False
    unseen_as2: float = 0.0
    suspect_s: float = 0.0
    """For how long the count has lately been in doubt."""

    def after(
        self, mean_filter: MeanFilter, now: Agreement, interval: Interval[float], is_flat: bool
    ) -> "Separation":
        """A curve that `is_flat` cannot take away the doubt about a load that was not seen."""
        more_as2 = interval.charge_variance_as2 * (interval.measured_s < interval.elapsed_s / 2)
        now = now._replace(unseen_as2=self.unseen_as2 + more_as2)
        anew = Separation(unseen_as2=now.unseen_as2, suspect_s=self.suspect_s)
        if interval.full:
            return anew._replace(older=now, newer=now)
        if self.older is None or self.newer is None:
            return anew._replace(older=now, newer=now) if interval.awake_s > _SETTLED_S else anew
        much_as2 = (_LEAST_SOC * 3600 * mean_filter.model.cell.capacity_ah) ** 2
        if interval.gap_s and not (is_flat and more_as2 > much_as2):
            return anew
        apart, sigma = self.older.apart(mean_filter, now.total, interval.soc)
        have_parted = _have_parted(apart, sigma, self.have_parted)
        is_open = is_flat and now.unseen_as2 - self.older.unseen_as2 > much_as2
        since = now.total.minus(self.newer.total)
        renewed = anew._replace(older=self.newer, newer=now)
        held = anew._replace(older=self.older, newer=self.newer)
        if not (have_parted or is_open):
            return renewed if since.elapsed_s > _RENEWED_S else held
        held = held._replace(apart_soc=apart, count_sigma=sigma, have_parted=have_parted)
        newer_apart = self.newer.apart(mean_filter, now.total, interval.soc)
        is_unseen = now.unseen_as2 - self.newer.unseen_as2 > much_as2 / 4
        if not self.reach_soc or is_unseen or _have_parted(*newer_apart, had_parted=True):
            return held._replace(newer=now)
        moved_soc = abs(since.charge_as) / 3600 / mean_filter.model.cell.capacity_ah
        return renewed if moved_soc > _BORNE_OUT_SOC or since.elapsed_s > _BORNE_OUT_S else held

    def for_learner(
        self, interval: Interval[float], is_suspect: bool, capacity_ah: float
    ) -> tuple["Separation", Interval[float]]:
        """A count that is in doubt teaches nothing. One that keeps being so shows a change."""
        suspect_s = self.suspect_s * math.exp(-interval.elapsed_s / FORGIVEN_S)
        if not (is_suspect or self.have_parted):
            return self._replace(suspect_s=suspect_s), interval
        seen_s = max(interval.elapsed_s - interval.gap_s, 1.0)
        if suspect_s < _BORNE_OUT_S:
            stray_a = _STRAY_SHARE * abs(interval.current_a) + _STRAY_C * capacity_ah
            variance_as2 = interval.charge_variance_as2 + stray_a**2 * seen_s * _RENEWED_S
            interval = interval._replace(charge_variance_as2=variance_as2)
        return self._replace(suspect_s=suspect_s + seen_s), interval

    def on_new_axis(self, now: Agreement) -> "Separation":
        """Under another model. A count that has parted stays as far away."""
        if self.older is None:
            return self
        now = now._replace(unseen_as2=self.unseen_as2)
        mean, covariance = (each.copy() for each in now.summary)
        mean[SOC] += self.apart_soc
        covariance[SOC, SOC] = max(covariance.item(0), self.count_sigma**2)
        older = Agreement(Gaussian(mean, covariance), now.total, self.older.unseen_as2)
        return self._replace(older=older, newer=now)

    @property
    def reach_soc(self) -> float:
        """The band that covers the count. It is no narrower than the count's own."""
        return max(abs(self.apart_soc) + self.count_sigma, 1.96 * self.count_sigma)

    def verdict(self) -> Verdict:
        way = "higher" if self.apart_soc > 0 else "lower"
        text = (
            f"The counted charge puts the SoC {100 * abs(self.apart_soc):.0f} points {way} than "
            "the voltage does. The band covers both."
        )
        evidence = {"apart_pct": round(100 * self.apart_soc, 1)}
        return Verdict("count_disagrees", self.have_parted, text, evidence)


def _have_parted(apart_soc: float, sigma: float, had_parted: bool) -> bool:
    sigmas = _MET_SIGMAS if had_parted else _PARTED_SIGMAS
    return abs(apart_soc) > math.hypot(sigmas * sigma, _LEAST_SOC)
