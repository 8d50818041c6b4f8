"""A pack's estimator: its samples in, estimates and smoothed windows out."""

from collections.abc import Mapping
from dataclasses import replace
from pkgutil import resolve_name

from gateway.arrays import Floats
from gateway.cell.uncertain_model import UncertainModel
from gateway.estimation.estimate import Estimate, SmoothedWindow
from gateway.estimation.estimator import CellEstimator
from gateway.estimation.fixed_point import FixedPointSmoother
from gateway.estimation.methods import METHODS
from gateway.estimation.options import Options
from gateway.estimation.string import StringEstimator
from gateway.estimation.tracking.bank import Bank
from gateway.values.description import PackDescription
from gateway.values.interval import Interval
from gateway.values.readings import Role
from gateway.values.sample import Sample

_SMOOTHED_POINTS = 60


class PackEstimator:
    """The papers' methods of fixed gain run on each cell alone, with no tracker to lead them."""

    def __init__(self, pack: PackDescription) -> None:
        settings, count = pack.estimator, pack.cell_count
        told = None if settings.initial_soc_pct is None else settings.initial_soc_pct / 100
        step_v = max(cell.resolution for cell in pack.sensors[Role.CELL])
        options = Options(settings.method, settings.ffrls, told, series=True, resolution_v=step_v)
        self._cells: CellEstimator | StringEstimator = (
            StringEstimator(pack.prior, count, options)
            if resolve_name(METHODS[settings.method]).optimal_gain
            else CellEstimator(pack.model, count, options)
        )
        self._smoother = FixedPointSmoother(
            settings.first_window_s, settings.window_s, settings.step_s, _SMOOTHED_POINTS, count
        )
        self._distrusted_s: float | None = None

    def step(self, time_s: float, sample: Sample, age_s: float = 0.0) -> Estimate:
        """The first cell's reading is `age_s` old, and the tracker goes by that cell's clock."""
        if isinstance(self._cells, CellEstimator):
            return self._cells.step(sample)[0]
        estimate, step = self._cells.step(sample, time_s - age_s)
        if self._distrusted_s is not None:
            estimate, self._distrusted_s = replace(estimate, distrusted_s=self._distrusted_s), None
        if self._smoother.add(time_s, step):
            return replace(estimate, windows=self._close_window(estimate))
        return estimate

    def pass_time(self, sample: Sample) -> None:
        """A step over the time that the gateway was off. It is in no smoothing window."""
        self._cells.step(sample)

    def estimate(self) -> Estimate:
        """As it stands, without a step."""
        return self._cells.estimate()

    def finished(self, last: Estimate) -> Estimate:
        """The last step's estimate, with the window that was still open and a last revision."""
        if not isinstance(self._cells, StringEstimator) or last.lead is None:
            return last
        lead = last.lead._replace(revision=self._cells.revise())
        return replace(last, windows=last.windows + self._close_window(last), lead=lead)

    def adopt(
        self, knowledge: UncertainModel, bank: Bank | None, rows_since: list[Interval[float]]
    ) -> None:
        """Goes on with a learned model. `bank` is its tracker's state before `rows_since`."""
        if isinstance(self._cells, StringEstimator):
            self._cells.adopt(knowledge, bank, rows_since)

    def distrust(self, since_s: float) -> None:
        """The current has lied since then: drops what was learned, and finds the SoC afresh."""
        if isinstance(self._cells, StringEstimator):
            self._cells.distrust(since_s)
            self._distrusted_s = since_s

    def _close_window(self, end: Estimate) -> tuple[SmoothedWindow, ...]:
        if (window := self._smoother.close(end.adjoint)) is None:
            return ()
        published = self._cells.published(window.soc, window.soc_variance)
        return (SmoothedWindow(window.time_s, *published),)

    def save(self) -> dict[str, Floats]:
        return self._cells.save()

    def restore(self, arrays: Mapping[str, Floats]) -> None:
        self._cells.restore(arrays)
