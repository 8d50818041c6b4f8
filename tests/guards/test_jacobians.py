"""Each Jacobian of the daemon's filters and of the learner, against finite differences."""

from functools import cache

import numpy as np
import pytest

from gateway.core.estimation import mean_states
from gateway.core.estimation.averaging import Count
from gateway.core.estimation.cell_filter import CellFilter, CellState
from gateway.core.estimation.ffrls import Identifier
from gateway.core.estimation.gaussian_sum import GaussianSum
from gateway.core.estimation.kalman import SOC, Gaussian
from gateway.core.estimation.mean_filter import MeanFilter
from gateway.core.estimation.tuning import Tuning
from gateway.core.learning import parameters
from gateway.core.learning.batch_fit import BatchFit
from gateway.core.model.tables import CellTables
from gateway.core.values.interval import columns_of
from tests.support.intervals import Life
from tests.support.readings import MODEL, described

CELLS = ["panasonic-18650pf", "a123-apr18650"]


@cache
def life(cell):
    found = Life(cell, "auto", 0.8)
    found.go_to(0.45)
    return found


def differences(function, point, step=1e-6):
    """(output, input), by central differences."""
    steps = step * np.eye(len(point))
    return np.array([(function(point + d) - function(point - d)) / (2 * step) for d in steps]).T


def one(state, variance):
    covariance = np.diag(variance + 0 * state)[..., None]
    return GaussianSum(np.zeros(1, int), np.zeros(1, bool), np.zeros(1), state[:, None], covariance)


def case(cell, seed):
    random = np.random.default_rng(seed)
    state = random.normal(0, 0.2, mean_states.STATE_SIZE)
    state[SOC], state[mean_states.OFFSET] = random.uniform(0.2, 0.85), 0.004
    interval = life(cell).intervals[-1 - seed]._replace(slow_doubt_a=5.0, awake_s=200.0)
    return MeanFilter(life(cell).prior.model, 0.001, Tuning()), state, interval


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("seed", range(3))
def test_the_mean_filter_moves_its_covariance_by_the_derivative_of_f(cell, seed):
    mean_filter, state, interval = case(cell, seed)

    def predicted(at, variance):
        return mean_filter.equations.predict(one(at, variance), interval, 3.0)

    derivative = differences(lambda at: predicted(at, 0).mean[:, 0], state)
    variance = np.linspace(0.5, 2, len(state))
    moved = predicted(state, variance).covariance - predicted(state, 0).covariance
    assert moved[..., 0] == pytest.approx(derivative * variance @ derivative.T, abs=1e-7)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("seed", range(3))
def test_the_mean_filters_h_is_the_derivative_of_its_voltage(cell, seed):
    mean_filter, state, interval = case(cell, seed)
    # The sizes of these errors are set by the other states, which H takes as given.
    state[[mean_states.BIAS, mean_states.COLD]] = 0

    def voltage_v(at):
        return -mean_filter.equations.observe(one(at, 0), interval).innovation_v

    jacobian = mean_filter.equations.observe(one(state, 0), interval).jacobian[:, 0]
    assert jacobian[1:] == pytest.approx(differences(voltage_v, state)[0, 1:], abs=1e-7)
    # The slope is the curve's secant. It leaves out how the resistances change with the SoC.
    assert jacobian[SOC] == pytest.approx(differences(voltage_v, state, 0.005)[0, SOC], abs=0.02)


def test_the_summarys_gradient_is_the_derivative_of_the_counted_soc():
    mean_filter, state, _ = case(CELLS[0], 0)
    count = Count(100.0, -4000.0, 80.0)

    def counted(at):
        return mean_filter.counted_soc(Gaussian(at[:, None], None), count)

    derivative = differences(lambda at: np.array(counted(at)[:1]), state[:3])
    assert counted(state[:3])[1] == pytest.approx(derivative[0])


def test_the_cells_filters_move_by_the_derivative_of_f():
    cell_filter = CellFilter(CellTables(MODEL), described(1), Tuning(), Identifier)
    first, state = CellState.first(1, Tuning()), np.array([0.03, 0.1, 0.5])

    def predicted(at):
        moved = first.difference._replace(mean=at[:, None])
        return cell_filter.predicted(moved, Count(200.0, 900.0, 200.0), 0.5)

    decay, coupling = predicted(state)[1]
    transition = np.diag(decay[:, 0]) + np.outer([1, 0, 0], coupling)
    assert transition == pytest.approx(differences(lambda at: predicted(at)[0].mean[:, 0], state))


@pytest.mark.parametrize("cell", CELLS)
def test_the_learners_terms_are_the_derivatives_of_its_errors(cell):
    rows, prior = columns_of(np.array(life(cell).intervals[-12:])), life(cell).prior
    fit = BatchFit(rows, CellTables(prior.model.cell), np.zeros(12, bool), False, Tuning())
    values = parameters.prior(prior.model, prior.families[0])[0]
    values += np.random.default_rng(0).normal(0, 0.002, parameters.SIZE)
    found = fit.start(values, rows.soc)

    def error_v(**changes):
        return fit._voltage(found._replace(**changes), False)[1]

    terms = fit._voltage(found, False)[0]
    weight = (terms.error / error_v())[:, None]
    derivative = differences(lambda at: error_v(values=at), values)
    assert terms.shared / weight == pytest.approx(-derivative, abs=1e-7)

    # The slope is the curve's secant, so it is the whole derivative only where nothing drops.
    resting = rows._replace(
        **dict.fromkeys(["current_a", "fast_a", "middle_a", "slow_a"], 0 * rows.soc)
    )
    fit = BatchFit(resting, CellTables(prior.model.cell), np.zeros(12, bool), False, Tuning())
    terms = fit._voltage(found, False)[0]
    secant = np.diag(differences(lambda at: error_v(soc=at), found.soc, 0.006))
    assert terms.own[:, 0] / terms.error * error_v() == pytest.approx(-secant, abs=1e-3)

    for term, field, state in ((fit._counting, "soc", 0), (fit._passing, "bias", 1)):
        terms = term(found)
        own = np.diag(terms.own[:, state]) + np.diag(terms.previous[1:, state], -1)
        derivative = differences(
            lambda at, term=term, field=field: term(found._replace(**{field: at})).error,
            getattr(found, field),
        )
        assert own == pytest.approx(-derivative, rel=1e-5, abs=1e-4)
    derivative = differences(lambda at: fit._counting(found._replace(values=at)).error, values)
    assert fit._counting(found).shared == pytest.approx(-derivative, rel=1e-5, abs=1e-5)
