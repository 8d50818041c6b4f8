"""The pipeline's estimate stage: a string's samples in, estimates and smoothed windows out."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from numpy.typing import NDArray

from gateway.cell.model import CellModel
from gateway.estimation.estimate import Estimate, SmoothedWindow
from gateway.estimation.estimator import CellEstimator
from gateway.estimation.fixed_point import FixedPointSmoother
from gateway.estimation.options import Options
from gateway.estimation.priors import Adjoint
from gateway.estimation.sample import Sample
from gateway.settings.pack import Estimator

_SMOOTHED_POINTS = 60


class PackEstimator:
    def __init__(self, model: CellModel, cell_count: int, settings: Estimator) -> None:
        told = None if settings.initial_soc_pct is None else settings.initial_soc_pct / 100
        options = Options(settings.method, settings.ffrls, told, series=True)
        self._cells = CellEstimator(model, cell_count, options)
        self._smoother = FixedPointSmoother(
            settings.first_window_s,
            settings.window_s,
            settings.step_s,
            _SMOOTHED_POINTS,
            cell_count,
        )

    def step(self, time_s: float, sample: Sample) -> Estimate:
        estimate, step = self._cells.step(sample)
        if self._cells.smooths and self._smoother.add(time_s, step):
            return replace(estimate, windows=tuple(self._close_window(estimate.adjoint)))
        return estimate

    def pass_time(self, sample: Sample) -> Estimate:
        """A step over the time that the gateway was off. It is in no smoothing window."""
        return self._cells.step(sample)[0]

    def estimate(self) -> Estimate:
        """As it stands, without a step."""
        return self._cells.estimate()

    def finish(self) -> list[SmoothedWindow]:
        """The window that was still open, if any."""
        return self._close_window(self.estimate().adjoint)

    def _close_window(self, end: Adjoint) -> list[SmoothedWindow]:
        if (window := self._smoother.close(end)) is None:
            return []
        published = self._cells.published(window.soc, window.soc_variance)
        return [SmoothedWindow(window.time_s, *published)]

    def save(self) -> dict[str, NDArray[Any]]:
        return self._cells.save()

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        self._cells.restore(arrays)
