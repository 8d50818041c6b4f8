"""`fit` for a bus log, or for tests whose start is not known: rows in, a cell file's model out."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gateway.arrays import Floats
from gateway.cell.cell_file import load_cell
from gateway.cell.prior import Prior
from gateway.cell.recording import Recording
from gateway.errors import InputError
from gateway.estimation import offline
from gateway.estimation.tracking.lead import Lead, Leader
from gateway.learning.history import History
from gateway.learning.lab.fit import Fit
from gateway.learning.lab.rows import Rows, discharged_ah
from gateway.learning.learner import fit_rows
from gateway.values.interval import columns_of
from gateway.values.sample import Sample

_LEAST_ROWS = 15
_TOLD_CAPACITY_SIGMA = 0.02
_BETWEEN_TESTS_S = 86_400.0
# A test that goes this far above its start, in charge or in voltage, did not start full.
_ABOVE_START_SOC, _ABOVE_START_V = 0.1, 0.4


class RowFitter:
    """Is shown what a tracker makes of a recording, and then fits the cell to all of it."""

    def __init__(self, prior: Prior) -> None:
        self._prior, self._history = prior, History(prior.knowledge.model.capacity_ah)
        self._last: Lead | None = None

    def add(self, lead: Lead | None) -> None:
        if lead and lead.row:
            self._history.add(lead.row)
            self._last = lead

    def fit(
        self, name: str, capacity_ah: float | None, initial_soc: float | None, branch_count: int
    ) -> Fit:
        """What is not given is found with the rest, and its doubt stays in the model's band."""
        table = self._history.for_lesson()
        rows = columns_of(table)
        if self._last is None or len(table) < _LEAST_ROWS or not rows.measured_s.any():
            raise InputError(
                f"{name}: a fit needs the current and the voltage over ten minutes of use or "
                "more. See what a log has with `bms-gateway check --log`."
            )
        base = self._prior.knowledge
        kept = slice(1, 1 + branch_count) if branch_count < len(base.model.branch_ohm) else slice(3)
        model = replace(
            base.model.scaled_to(capacity_ah or base.model.capacity_ah), library_name=""
        )
        model = replace(
            model, branch_ohm=model.branch_ohm[kept], branch_tau_s=model.branch_tau_s[kept]
        )
        sigma = _TOLD_CAPACITY_SIGMA if capacity_ah else base.capacity_sigma
        base = replace(base, model=model, capacity_sigma=sigma)
        families = self._prior.likeliest_first(self._last.family)
        if not rows.gap_s[0]:
            initial_soc = None  # The start is no longer among the rows.
        start_ah = capacity_ah or self._last.capacity_ah
        hidden = np.zeros(len(table), dtype=bool)
        knowledge, solution, _ = fit_rows(rows, base, families, start_ah, hidden, initial_soc)

        low, high = knowledge.seen_soc
        band = 196 * float(np.sqrt(knowledge.hidden_variance(np.array(0.5))))
        warnings = [
            f"the data cover SoC from {100 * low:.0f} to {100 * high:.0f} %, and place half charge "
            f"to ±{band:.1f} points. A full charge and a deep discharge do better."
        ] * (low > 0.12 or high < 0.97)
        current_c = rows.current_a / knowledge.model.capacity_ah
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
        return Fit(knowledge.as_cell_file(), plotted, solution.error_v, [name], warnings)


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
    prior = Prior.of(load_cell("auto", rated_ah))
    leader, fitter = Leader(prior, None, 0.0), RowFitter(prior)
    for time_s, sample in _samples(tests, prior):
        fitter.add(leader.step(time_s, sample, 0.0))
    name = ", ".join(test.name for test in tests)
    return fitter.fit(name, rated_ah if is_rating_told else None, None, branch_count)


def _samples(tests: Sequence[Recording], prior: Prior) -> Iterator[tuple[float, Sample]]:
    time_s = 0.0
    for test in tests:
        table: Floats = offline.to_samples(test, prior.knowledge.model)
        for row, fields in enumerate(table[..., None]):
            sample = offline.sample_of(fields)
            if not row:
                sample = sample._replace(
                    elapsed_s=np.array([_BETWEEN_TESTS_S]),
                    mean_current_a=np.zeros(1),
                    measured_share=np.zeros(1),
                    after_gap=True,
                )
            time_s += sample.elapsed_s.item()
            yield time_s, sample
