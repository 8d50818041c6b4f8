"""Against the backward pass, which is itself held to FilterPy."""

import numpy as np
import pytest

from gateway.cell.cell_file import load_cell
from gateway.estimation import offline
from gateway.estimation.estimator import CellEstimator, Options
from gateway.estimation.fixed_point import FixedPointSmoother
from gateway.estimation.smoother import WindowedSmoother
from gateway.values.sample import Sample
from tests.support.packs import CELL, lab_test


def both_ways(times_s, step_s):
    model = load_cell(CELL, 2.0)
    estimator = CellEstimator(model, 2, Options())
    forward = FixedPointSmoother(20 * step_s, 90 * step_s, step_s, 16, 2)
    backward = WindowedSmoother(np.inf, np.inf, 10**6)
    tests = [lab_test(len(times_s), soc, seed) for soc, seed in ((0.9, 1), (0.5, 2))]
    for time_s, fields in zip(times_s, offline.side_by_side(tests, model), strict=True):
        estimate, step = estimator.step(Sample(*fields))
        backward.add(time_s, step)
        if forward.add(time_s, step) or time_s == times_s[-1]:
            backward.close(estimate.adjoint)
            yield forward.close(estimate.adjoint), *backward.work()


@pytest.mark.parametrize("step_s", [1.0, 0.1])
def test_whole_windows_are_evenly_sampled_and_have_the_same_estimates(step_s):
    pairs = list(both_ways(1.7e9 + step_s * np.arange(201), step_s))
    for (ours, every), rows in zip(
        pairs, [slice(0, None, 2), *[slice(5, None, 6)] * 2], strict=True
    ):
        assert list(ours.time_s) == list(every.time_s[rows])
        for column, expected in zip(ours, every, strict=True):
            np.testing.assert_allclose(column, expected[rows], rtol=1e-7)


def test_uneven_steps_and_a_window_cut_short():
    times_s = np.cumsum(np.random.default_rng(1).choice([0.2, 1, 1, 1, 1, 1, 30], 150))
    for ours, every in both_ways(times_s, 1.0):
        rows = np.searchsorted(every.time_s, ours.time_s)
        assert len(rows) <= 16
        assert ours.time_s[-1] == every.time_s[-1]
        np.testing.assert_allclose(ours.soc, every.soc[rows], rtol=1e-7)
        np.testing.assert_allclose(ours.soc_variance, every.soc_variance[rows], rtol=1e-7)
