"""Jiang's genetic search for the smoother's first and later window lengths."""

from collections.abc import Callable
from functools import cache

import numpy as np

from gateway.arrays import Floats
from gateway.estimation.estimator import CellEstimator
from gateway.estimation.smoother import WindowedSmoother
from gateway.values.sample import Sample

POPULATION, GENERATIONS = 10, 8
_ELITE, _MUTATION_CHANCE, _MUTATION_SHARE = 2, 0.4, 0.2

Lengths = tuple[int, int]


class WindowScorer:
    """Filters once, then smooths again for each pair of lengths."""

    def __init__(self, estimator: CellEstimator, samples: Floats, reference: Floats) -> None:
        """`reference` is (step, cell), and NaN where a row is not to be scored."""
        self._reference = reference
        self._steps, self._ends = [], []
        filtered = []
        for fields in samples:
            estimate, step = estimator.step(Sample(*fields))
            self._steps.append(step)
            self._ends.append(estimate.adjoint)
            filtered.append(estimate.soc)
        self.filter_rmse = self._rmse(np.array(filtered))

    def _rmse(self, soc: Floats) -> float:
        return float(np.sqrt(np.nanmean((soc.clip(0, 1) - self._reference) ** 2)))

    def rmse(self, lengths: Lengths) -> float:
        smoother = WindowedSmoother(*lengths, most_steps=len(self._steps))
        for row, (step, end) in enumerate(zip(self._steps, self._ends, strict=True)):
            if smoother.add(row, step) or row == len(self._steps) - 1:
                smoother.close(end)
        return self._rmse(np.vstack([window.soc for window in smoother.work()]))


def genetic_search(
    cost: Callable[[Lengths], float],
    longest: int,
    seed: int,
    advance: Callable[[int], None] = lambda n: None,
) -> tuple[Lengths, float]:
    """Tournament selection, blend crossover, Gaussian mutation; the best always survive."""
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
