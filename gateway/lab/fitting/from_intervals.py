"""`fit` for a bus log, or for tests whose start is not known: intervals in, a cell model out."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.errors import InputError
from gateway.core.estimation.pack import PackEstimator
from gateway.core.estimation.tuning import Tuning
from gateway.core.learning.history import History
from gateway.core.learning.learner import fit_intervals
from gateway.core.model.cell import CellModel
from gateway.core.model.chemistry import stand_in
from gateway.core.values.description import PackDescription
from gateway.core.values.estimate import MeanEstimate
from gateway.core.values.interval import Interval, columns_of
from gateway.core.values.recording import Recording
from gateway.core.values.sample import Sample
from gateway.lab.fitting.fit import Fit
from gateway.lab.fitting.rows import Rows, discharged_ah
from gateway.lab.papers import recorded

_LEAST_ROWS = 15
_TOLD_CAPACITY_SIGMA = 0.02
_BETWEEN_TESTS_S = 86_400.0
# A test that goes this far above its start, in charge or in voltage, did not start full.
_ABOVE_START_SOC = 0.1
_ABOVE_START_V = 0.4


class IntervalFitter:
    """Is shown what the mean filter makes of a recording, and then fits the cell to all of it."""

    def __init__(self, capacity_ah: float) -> None:
        self._history = History(capacity_ah)
        self._last: MeanEstimate | None = None

    def add(self, interval: Interval[float] | None, mean: MeanEstimate | None) -> None:
        if mean and interval:
            self._history.add(interval)
            self._history.take_news()
            self._last = mean

    def fit(
        self, name: str, capacity_ah: float | None, initial_soc: float | None, branch_count: int
    ) -> Fit:
        """What is not given is found with the rest, and its doubt stays in the model's band."""
        table = self._history.for_fit()
        rows = columns_of(table)
        if self._last is None or len(table) < _LEAST_ROWS or not rows.measured_s.any():
            raise InputError(
                f"{name}: a fit needs the current and the voltage over ten minutes of use or "
                "more. See what a log has with `bms-gateway check --log`."
            )
        base = self._last.prior.model
        kept = slice(1, 1 + branch_count) if branch_count < len(base.cell.branch_ohm) else slice(3)
        model = replace(base.cell.scaled_to(capacity_ah or base.cell.capacity_ah), library_name="")
        model = replace(
            model, branch_ohm=model.branch_ohm[kept], branch_tau_s=model.branch_tau_s[kept]
        )
        sigma = _TOLD_CAPACITY_SIGMA if capacity_ah else base.capacity_sigma
        base = replace(base, cell=model, capacity_sigma=sigma)
        families = self._last.prior.likeliest_first(self._last.curve.family)
        if not rows.gap_s[0]:
            initial_soc = None  # The start is no longer among the rows.
        start_ah = capacity_ah or self._last.capacity_ah
        hidden = np.zeros(len(table), dtype=bool)
        learned, solution, _ = fit_intervals(
            rows, base, families, start_ah, hidden, Tuning(), initial_soc
        )

        low, high = learned.seen_soc
        band = 196 * float(np.sqrt(learned.hidden_variance(np.array(0.5))))
        warnings = [
            f"the data cover SoC from {100 * low:.0f} to {100 * high:.0f} %, and place half charge "
            f"to ±{band:.1f} points. A full charge and a deep discharge do better."
        ] * (low > 0.12 or high < 0.97)
        current_c = rows.current_a / learned.cell.capacity_ah
        first = np.arange(len(table)) == 0
        plotted = Rows(
            rows.elapsed_s - rows.gap_s.clip(max=rows.elapsed_s),
            current_c,
            current_c,
            rows.voltage_v,
            rows.temperature_c,
            solution.soc,
            np.ones(len(table)),
            np.ones(len(table), dtype=bool),
            first,
        )
        return Fit(learned.as_cell_file(), plotted, solution.error_v, [name], warnings)


def starts_full(test: Recording, capacity_ah: float) -> bool:
    voltage_v = test.voltage_v[np.isfinite(test.voltage_v)]
    return bool(
        -discharged_ah(test).min() < _ABOVE_START_SOC * capacity_ah
        and np.percentile(voltage_v, 99) - voltage_v[0] < _ABOVE_START_V
    )


def fit_tests(
    tests: Sequence[Recording], rated_ah: float, is_rating_told: bool, branch_count: int
) -> Fit:
    """Each test is a trip of its own. The voltages tell the chemistry."""
    cell = stand_in("auto", rated_ah)
    estimator = PackEstimator.first(PackDescription.of_one_cell(cell))
    fitter = IntervalFitter(rated_ah)
    for time_s, sample in _samples(tests, cell):
        if stepped := estimator.step(time_s, sample).mean:
            fitter.add(stepped.interval, estimator.estimate.mean)
    name = ", ".join(test.name for test in tests)
    return fitter.fit(name, rated_ah if is_rating_told else None, None, branch_count)


def _samples(tests: Sequence[Recording], cell: CellModel) -> Iterator[tuple[float, Sample]]:
    time_s = 0.0
    for test in tests:
        table: Floats = recorded.to_samples(test, cell)
        for row, fields in enumerate(table[..., None]):
            sample = recorded.sample_of(fields)
            if not row:
                sample = sample._replace(
                    elapsed_s=np.array([_BETWEEN_TESTS_S]),
                    mean_current_a=np.zeros(1),
                    measured_share=np.zeros(1),
                    after_gap=True,
                )
            time_s += sample.elapsed_s.item()
            yield time_s, sample
