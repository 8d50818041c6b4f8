"""The pipeline's estimate stage: a string's samples in, estimates and smoothed windows out."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from numpy.typing import NDArray

from gateway.cell.model import CellModel
from gateway.estimation.estimate import Estimate, SmoothedWindow
from gateway.estimation.estimator import CellEstimator
from gateway.estimation.options import Options
from gateway.estimation.sample import Sample
from gateway.estimation.smoother import BYTES_PER_CELL_STEP, WindowedSmoother
from gateway.settings.pack import Estimator

_SMOOTHER_BYTES, _SMOOTHED_POINTS = 128 * 2**20, 60
# A backward pass is spread over the steps that follow, so that it delays none of them.
_SMOOTHER_STEPS_PER_STEP = 16


class PackEstimator:
    def __init__(self, model: CellModel, cell_count: int, settings: Estimator) -> None:
        told = None if settings.initial_soc_pct is None else settings.initial_soc_pct / 100
        options = Options(settings.method, settings.ffrls, told, series=True)
        self._cells = CellEstimator(model, cell_count, options)
        most_steps = _SMOOTHER_BYTES // BYTES_PER_CELL_STEP // cell_count
        self._smoother = WindowedSmoother(
            settings.first_window_s, settings.window_s, most_steps, _SMOOTHED_POINTS
        )

    def step(self, time_s: float, sample: Sample) -> Estimate:
        estimate, step = self._cells.step(sample)
        if self._cells.smooths and self._smoother.add(time_s, step):
            self._smoother.close(estimate.adjoint)
        windows = self._smooth(_SMOOTHER_STEPS_PER_STEP)
        return replace(estimate, windows=tuple(windows)) if windows else estimate

    def pass_time(self, sample: Sample) -> Estimate:
        """A step over the time that the gateway was off. It is in no smoothing window."""
        return self._cells.step(sample)[0]

    def estimate(self) -> Estimate:
        """As it stands, without a step."""
        return self._cells.estimate()

    def finish(self) -> list[SmoothedWindow]:
        """The windows that were still open."""
        self._smoother.close(self.estimate().adjoint)
        return self._smooth(math.inf)

    def _smooth(self, budget: float) -> list[SmoothedWindow]:
        return [
            SmoothedWindow(window.time_s, *self._cells.published(window.soc, window.soc_variance))
            for window in self._smoother.work(budget)
        ]

    def save(self) -> dict[str, NDArray[Any]]:
        return self._cells.save()

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        self._cells.restore(arrays)
