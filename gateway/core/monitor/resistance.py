"""The pack's resistance against that of its own first weeks, at a like temperature and SoC."""

import math
from dataclasses import dataclass, field

import numpy as np

from gateway.core.arrays import Floats, mean_of_known
from gateway.core.model.tables import RESISTANCE_PER_C
from gateway.core.monitor.view import View
from gateway.core.values.part import Part

_FIRST_S = 21 * 86_400.0
_FIRST_SOC = 60.0  # of charge moved either way; a pack that is cycled hard ages sooner
_SAMPLE_SOC = 0.02
_MEMORY_SOC = 4.0
_LEAST_WEIGHT = 0.5
_BIN_C = 5.0
_COLDEST_C = -30.0
_SHAPE = 18, 5  # by temperature and by SoC


@dataclass
class ResistanceGrowth(Part):
    """It is sampled as charge moves, since only a moving load shows a resistance."""

    first: Floats = field(default_factory=lambda: np.zeros((2, *_SHAPE)))
    """For each bin, the count and the sum of the logs of R0."""
    age_s: float = 0.0
    age_soc: float = 0.0
    """Both since the first sample."""
    unsampled_soc: float = math.inf
    weight: float = 0.0
    """Of the recent samples that had a bin to compare with. Then the moments of their log ratio."""
    mean: float = 0.0
    variance: float = 0.0
    own_sigma: float = math.nan

    @property
    def share(self) -> tuple[float, float]:
        """With its sigma. It is NaN unless FFRLS has lately measured the cells."""
        share = math.exp(self.mean) if self.weight > _LEAST_WEIGHT else math.nan
        return share, share * math.sqrt(self.variance + self.own_sigma**2)

    def add(self, view: View, elapsed_s: float) -> None:
        moved_soc = abs(view.snapshot.discharged_as) / 3600 / view.pack.model.capacity_ah
        self.unsampled_soc += moved_soc
        has_begun = not math.isnan(self.own_sigma)
        if has_begun:
            self.age_s += elapsed_s
            self.age_soc += moved_soc
        if self.unsampled_soc >= _SAMPLE_SOC or (
            moved_soc and not has_begun and view.step.interval
        ):
            self.unsampled_soc = 0.0
            self._sample(view)

    def _sample(self, view: View) -> None:
        self.weight *= math.exp(-_SAMPLE_SOC / _MEMORY_SOC)
        wear = view.wear
        is_measured = np.isfinite(wear.resistance)
        if not is_measured.any():
            return
        row, within = divmod((view.temperature_c - _COLDEST_C) / _BIN_C, 1)
        column = min(int(view.string.soc * _SHAPE[1]), _SHAPE[1] - 1)
        kept = self.first[:, min(max(int(row), 0), _SHAPE[0] - 1), column]
        log_ohm = math.log(view.step.estimate.r0_ohm[is_measured].mean())
        log_ohm -= RESISTANCE_PER_C * _BIN_C * within
        if self.age_s < _FIRST_S and self.age_soc < _FIRST_SOC:
            kept += 1, log_ohm
        if not kept[0]:
            return
        self.weight += 1
        apart = log_ohm - kept.item(1) / kept.item(0) - self.mean
        self.mean += apart / self.weight
        self.variance += (apart**2 - self.variance) / self.weight
        self.own_sigma = mean_of_known(wear.resistance_sigma / wear.resistance)
