"""Lab recordings in, every row's SoC out: for `estimate`, and for `tune`'s search of windows."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.estimation.pack import PackEstimator
from gateway.core.estimation.smoother import FilterStep, backward_pass
from gateway.core.model.cell import CellModel
from gateway.core.values.description import PackDescription
from gateway.core.values.estimate import Smoothed
from gateway.core.values.recording import Recording
from gateway.core.values.sample import Sample
from gateway.lab.papers.dynamics import OFFSET, STATE_SIZE
from gateway.lab.papers.estimator import CellEstimator
from gateway.lab.papers.recorded import VOLTAGE, sample_of, side_by_side, to_samples
from gateway.lab.papers.start import Adjoint

SMOOTHER_BYTES = 320 * 2**20
_BYTES_PER_CELL_STEP = 8 * 43
_BYTES_PER_STEP = 4200  # what each step's small arrays cost besides their numbers

Lengths = tuple[float, float]
"""Of the first smoothing window and of the later ones, in rows."""


class Result(NamedTuple):
    """One entry per row of the recording."""

    soc: Floats
    soc_sigma: Floats
    smoothed: Floats
    smoothed_sigma: Floats
    r0_ohm: Floats
    capacity_ah: Floats
    rejected: Floats


def widest_group(rows: int) -> int:
    """How many recordings of this length can run side by side and still be smoothed whole."""
    return max(1, (SMOOTHER_BYTES // (rows + 1) - _BYTES_PER_STEP) // _BYTES_PER_CELL_STEP)


def window_ends(rows: int, lengths: Lengths, most_rows: float = math.inf) -> list[int]:
    """The last row of each window (Jiang et al. 2022)."""
    first = int(min(lengths[0], most_rows - 1, rows))
    later = int(min(lengths[1], most_rows, rows))
    return [*range(first, rows - 1, later), rows - 1]


def smoothed(steps: list[FilterStep], end: Adjoint) -> tuple[Floats, Floats]:
    """The SoC and its variance at each step of one window."""
    mean = np.zeros_like(steps[0].soc_covariance)
    spread = np.zeros((STATE_SIZE, *mean.shape))
    mean[OFFSET:], spread[OFFSET:, OFFSET:] = end
    return backward_pass(steps, mean, spread)


def run(
    estimator: CellEstimator,
    recordings: Sequence[Recording],
    window_rows: Lengths = (math.inf, math.inf),
    advance: Callable[[int], None] = lambda rows: None,
) -> list[Result]:
    """The recordings run side by side, as if they were cells. Memory may close a window sooner."""
    samples = side_by_side(recordings, estimator.model)
    window = []
    most_rows = SMOOTHER_BYTES // (_BYTES_PER_STEP + _BYTES_PER_CELL_STEP * len(recordings))
    ends = set(window_ends(len(samples), window_rows, most_rows))
    result = Result(*np.empty((len(Result._fields), len(samples), len(recordings))))
    for row, fields in enumerate(samples):
        sample = sample_of(fields)
        estimate, step, adjoint, rejected, *_ = estimator.step(sample)
        result.soc[row] = estimate.soc
        result.soc_sigma[row] = estimate.soc_sigma
        result.capacity_ah[row] = estimate.capacity_ah
        result.r0_ohm[row] = estimate.r0_ohm
        result.rejected[row] = rejected | np.isnan(sample.voltage_v)
        window.append(step)
        if row in ends:
            rows = slice(row + 1 - len(window), row + 1)
            found = estimator.published(*smoothed(window, adjoint))
            window = []
            result.smoothed[rows], result.smoothed_sigma[rows] = found
        if row % 200 == 199:
            advance(200)
    return [
        Result(*(column[: len(recording.time_s), cell] for column in result))
        for cell, recording in enumerate(recordings)
    ]


def with_mean_filter(
    result: Result,
    recording: Recording,
    model: CellModel,
    told_soc: float | None,
    window_rows: Lengths = (math.inf, math.inf),
) -> Result:
    """The `result` with the daemon's SoC and capacity, for a cell that only the library describes.

    A single filter would take the error of a family's mean curve for SoC, capacity or offset.
    """
    time_s = recording.time_s
    table = to_samples(recording, model)
    table[result.rejected > 0, VOLTAGE] = np.nan
    estimator = PackEstimator.first(PackDescription.of_one_cell(model, told_soc))
    ends = set(window_ends(len(table), window_rows))
    first = 0
    live = np.empty((3, len(table)))
    passes = list[tuple[slice, Smoothed | None]]()
    for row, fields in enumerate(table[..., None]):
        outcome = estimator.step(time_s.item(row), sample_of(fields))
        estimate = estimator.present
        live[:, row] = estimate.soc.item(), estimate.soc_sigma.item(), estimate.capacity_ah.item()
        if row in ends or outcome.revised:
            passes.append((slice(first, row + 1), estimator.revised()))
            first = row + 1 if row in ends else first
    samples = sample_of(table.T)
    hindsight = live[:2].copy()
    counted = -np.cumsum(samples.elapsed_s * samples.mean_current_a) / 3600 / live[2, -1]
    for rows, found in passes:
        if found is not None:
            # The pass's points are minutes apart, and the counted charge fills in the rest.
            beyond_count = found.soc[:, 0] - np.interp(found.time_s, time_s, counted)
            soc = counted[rows] + np.interp(time_s[rows], found.time_s, beyond_count)
            sigma = np.interp(time_s[rows], found.time_s, found.soc_sigma[:, 0])
            is_covered = time_s[rows] >= found.time_s[0]
            np.copyto(hindsight[:, rows], [soc.clip(0, 1), sigma], where=is_covered)
    return Result._make((*live[:2], *hindsight, result.r0_ohm, live[2], result.rejected))


POPULATION = 10
GENERATIONS = 8
_ELITE = 2
_MUTATION_CHANCE = 0.4
_MUTATION_SHARE = 0.2  # of the longest window


class WindowScorer:
    """Filters once, then smooths again for each pair of lengths."""

    def __init__(self, estimator: CellEstimator, samples: Floats, reference: Floats) -> None:
        """`reference` is (step, cell), and NaN where a row is not to be scored."""
        self._reference = reference
        steps = (estimator.step(Sample(*fields)) for fields in samples)
        kept = [(step.estimate.soc, step.for_smoother, step.adjoint) for step in steps]
        filtered, self._steps, self._adjoints = map(list, zip(*kept, strict=True))
        self.filter_rmse = self._rmse(np.array(filtered))

    def _rmse(self, soc: Floats) -> float:
        return float(np.sqrt(np.nanmean((soc.clip(0, 1) - self._reference) ** 2)))

    def rmse(self, lengths: Lengths) -> float:
        ends = window_ends(len(self._steps), lengths)
        windows = [
            smoothed(self._steps[before + 1 : end + 1], self._adjoints[end])[0]
            for before, end in zip([-1, *ends], ends, strict=False)
        ]
        return self._rmse(np.vstack(windows))


def genetic_search(
    cost: Callable[[Lengths], float],
    longest: int,
    seed: int,
    advance: Callable[[int], None] = lambda n: None,
) -> tuple[Lengths, float]:
    """Jiang's: tournament selection, blend crossover and Gaussian mutation. The best survive."""
    random = np.random.default_rng(seed)
    cost = cache(cost)

    def as_lengths(genes: Floats) -> Lengths:
        first, later = np.clip(genes.round(), 1, longest)
        return int(first), int(later)

    population = [as_lengths(genes) for genes in random.uniform(1, longest, (POPULATION, 2))]
    for _ in range(GENERATIONS):
        population.sort(key=cost)
        children = population[:_ELITE]
        while len(children) < POPULATION:
            mother, father = (
                np.array(population[min(random.integers(POPULATION, size=2))]) for _ in range(2)
            )
            genes = mother + random.uniform(-0.25, 1.25, 2) * (father - mother)
            genes += (random.random(2) < _MUTATION_CHANCE) * random.normal(
                0, _MUTATION_SHARE * longest, 2
            )
            children.append(as_lengths(genes))
        population = children
        advance(1)
    best = min(population, key=cost)
    return best, cost(best)
