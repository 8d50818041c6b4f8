"""The packs' `revised` series in; the bank's out, as far as all of them reach."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.bank.member import Member
from gateway.core.monitor.payloads import RevisedBody

_KEPT_S = 3 * 86_400.0
_FIELDS = ("times", "soc_pct", "soc_sigma_pct")


class Hindsight:
    def __init__(self) -> None:
        self._series: dict[str, Floats] = {}
        self._sent_s = -math.inf
        self._counted: list[tuple[float, list[bool]]] = []
        """From each of these times on, which packs made up the bank."""

    def note_counted(self, now_s: float, is_counted: list[bool]) -> None:
        if not self._counted or is_counted != self._counted[-1][1]:
            self._counted.append((now_s, is_counted))
        while len(self._counted) > 1 and self._counted[1][0] < now_s - _KEPT_S:
            del self._counted[0]

    def take(self, pack: str, revised: dict[str, Any]) -> None:
        new = np.array([revised[key] for key in _FIELDS], float)
        if new.shape[1]:
            old = self._series.get(pack, new)
            is_kept = (old[0] < new[0, 0]) & (old[0] > new[0, -1] - _KEPT_S)
            self._series[pack] = np.hstack([old[:, is_kept], new])

    def revised(self, members: Sequence[Member]) -> RevisedBody | None:
        """None until every pack has been revised beyond what was last given."""
        if len(self._series) < len(members):
            return None
        series = [self._series[member.name] for member in members]
        first_s = max(each[0, 0] for each in series)
        last_s = min(each[0, -1] for each in series)
        times = series[0][0, (first_s <= series[0][0]) & (series[0][0] <= last_s)]
        if last_s <= self._sent_s or not len(times):
            return None
        self._sent_s = last_s
        since_s, is_counted = zip(*self._counted, strict=True)
        spell = (np.searchsorted(since_s, times, "right") - 1).clip(0)
        weights = (np.array(is_counted)[spell] * [member.capacity_ah for member in members]).T

        def joint(row: int) -> Floats:
            of_packs = [np.interp(times, each[0], each[row]) for each in series]
            return np.asarray(np.average(of_packs, 0, weights).round(2))

        return {"times": times, "soc_pct": joint(1), "soc_sigma_pct": joint(2)}
