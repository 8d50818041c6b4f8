"""On simulated cells, which the library does not hold."""

from concurrent.futures import Future
from functools import cache

import numpy as np
import pytest

from gateway.app.fitting import WorkerProcess
from gateway.core.estimation.tuning import Tuning
from gateway.core.learning.banded import Chain, Terms
from gateway.core.learning.history import History, thinned
from gateway.core.learning.inline import fit_at_once
from gateway.core.learning.learner import fit_intervals, learn, try_to_learn
from gateway.core.learning.request import FitFailure, FitRequest
from gateway.core.learning.scheduler import FitScheduler
from gateway.core.learning.shape import emptied
from gateway.core.model.chemistry import SOC, families
from gateway.core.model.uncertain_model import from_library
from gateway.core.values.interval import columns_of
from tests.support import failing_fits
from tests.support.intervals import Life

pytestmark = pytest.mark.xdist_group("learner")


@cache
def cycled(lowest_soc=0.05):
    life = Life("panasonic-18650pf", "auto", 0.8, 85.0, 0.3, (2.5, 4.2))
    for _ in range(3):
        life.charge_fully(4.2)
        life.rest(30)
        life.go_to(lowest_soc, 0.3)
        life.rest(30)
    return life


def request(life, in_use=None):
    table, base = thinned(np.array(life.intervals), 100), life.prior.model
    families = life.prior.likeliest_first(life.mean.curve.family)
    return FitRequest(table, 200, base, families, in_use or base, life.mean.capacity_ah, Tuning())


@cache
def outcome(lowest_soc=0.05):
    return learn(request(cycled(lowest_soc)))


def test_the_banded_elimination_is_plain_least_squares():
    random, count, size = np.random.default_rng(0), 12, 3
    normal = random.normal
    terms = [Terms(normal(size=count), normal(size=(count, 2)), None, normal(size=(count, size)))]
    for state in np.eye(2):
        own, previous = (np.outer(normal(size=count), state) for _ in range(2))
        terms.append(Terms(normal(size=count), own, previous, normal(size=(count, size))))
    design = np.zeros((3, count, 2 * count + size))
    for block, term in zip(design, terms, strict=True):
        block[:, -size:] = term.shared
        for row in range(count):
            block[row, 2 * row : 2 * row + 2] = term.own[row]
            if row and term.previous is not None:
                block[row, 2 * row - 2 : 2 * row] = term.previous[row]
    errors = np.concatenate([term.error for term in terms])
    expected = np.linalg.lstsq(design.reshape(3 * count, -1), errors)[0]
    chain = Chain(terms, size)
    parameters = np.linalg.solve(chain.information, chain.pull)
    assert [*chain.states(parameters).ravel(), *parameters] == pytest.approx(expected)


def test_deep_cycles_give_the_curve_the_capacity_and_the_offset():
    life, (model, is_better, mean) = cycled(), outcome()
    truth = life.truth
    assert is_better
    capacity_error = abs(model.cell.capacity_ah / truth.capacity_ah[0] - 1)
    assert capacity_error < min(0.07, 2.58 * np.hypot(*model.axis_sigma))
    assert model.offset_a == pytest.approx(0.3, abs=0.1)
    sigma = model.hidden_variance(truth.soc[0]) ** 0.5
    assert abs(mean.summary.mean[0, 0] - truth.soc[0]) < 2.58 * sigma < 0.08
    assert model.error_v < 0.03


def test_shallow_cycles_leave_the_capacity_in_doubt_and_say_so():
    deep, shallow = outcome().model, outcome(0.6).model
    sigma = np.hypot(*shallow.axis_sigma)
    assert sigma > max(2 * np.hypot(*deep.axis_sigma), 0.05)
    assert abs(np.log(shallow.cell.capacity_ah / 85)) < 1.96 * sigma


def test_a_model_that_predicts_worse_than_the_one_in_use_is_not_adopted():
    spoiled = request(cycled(), outcome().model)
    columns_of(spoiled.intervals).voltage_v[:-200] += 0.1 * np.sin(
        np.arange(len(spoiled.intervals) - 200) / 9
    )
    assert not learn(spoiled).is_better


def test_the_fit_invents_no_trips_in_gaps_to_make_the_pack_like_the_library():
    life = Life("panasonic-18650pf", "panasonic-18650pf", 0.9, 80.0)
    for soc in np.arange(0.88, 0.03, -0.02):
        life.go_to(soc, 0.3)
        life.step(0.0, 7200.0, after_gap=True)
    rows = columns_of(np.array(life.intervals))
    unlike = [family for family in families("generic-nmc") if family.name == "lco"]
    base, hidden = from_library(unlike, 100), np.zeros(len(rows.soc), bool)
    model, solution, _ = fit_intervals(rows, base, unlike, life.mean.capacity_ah, hidden, Tuning())
    counted = -rows.charge_as[1:] / 3600 / model.cell.capacity_ah
    assert np.diff(solution.soc) == pytest.approx(counted, abs=0.02)


@pytest.mark.parametrize(("loads_a", "is_empty"), [((40, 40, 40), True), ((5, 80, 40), False)])
def test_only_a_load_that_stays_steady_shows_the_pack_empty(loads_a, is_empty):
    rows = columns_of(np.array(cycled().intervals[-3:]))
    rows.current_a[:], rows.slow_a[:], rows.voltage_v[:] = loads_a, 40, (3.3, 3.1, 2.8)
    assert bool(emptied(rows, families("generic-nmc"), 100, Tuning())) == is_empty


def test_rows_that_defeat_the_fit_give_no_model():
    broken = request(cycled())
    columns_of(broken.intervals).voltage_v[5] = np.nan
    assert try_to_learn(broken).is_numerical


def test_the_learners_process_gives_the_same_model():
    worker = WorkerProcess()
    found = worker(request(cycled())).result()
    worker.close()
    assert found.model.curves[0].ocv_v == pytest.approx(outcome().model.curves[0].ocv_v)
    assert len(found.model.curves[0].ocv_v) == len(SOC)


def test_the_learners_process_is_no_fork_whose_end_would_stop_the_daemon(monkeypatch):
    monkeypatch.setattr(failing_fits, "is_the_parents", True)
    worker = WorkerProcess(failing_fits.tell_if_forked)
    assert "forked: False" in worker(request(cycled())).result()
    worker.close()


@pytest.mark.parametrize("fit", [failing_fits.crash, failing_fits.hang])
def test_a_process_that_crashes_or_hangs_costs_nothing(fit):
    worker = WorkerProcess(fit, longest_s=2)
    assert worker(request(cycled())).result().is_numerical is False
    worker.close()


def test_the_scheduler_asks_ever_more_rarely_and_hands_on_only_a_better_model():
    life, asked, adopted = cycled(), [], []
    scheduler = FitScheduler(100, Tuning())

    def worker(given):
        asked.append((len(given.intervals), Future()))
        return asked[-1][1]

    for at, step in enumerate(life.steps):
        if asked and not asked[-1][1].done() and at % 10 == 0:
            asked[-1][1].set_result(outcome()._replace(is_better=len(asked) == 2))
        adopted += filter(None, [scheduler.take(step, worker)])
    sizes = np.diff([size for size, _ in asked])
    assert 3 < len(asked) < 12
    assert sizes[-1] > 2 * sizes[0]
    assert [adoption.result.model for adoption in adopted] == [outcome().model]


def steps_that_ask_for_a_fit(life):
    asked_at = []

    def worker(given):
        asked_at.append(at)
        (done := Future()).set_result(FitFailure("none", is_numerical=True))
        return done

    scheduler = FitScheduler(100, Tuning())
    for at, step in enumerate(life.steps):  # noqa: B007  (the worker reads it)
        scheduler.take(step, worker)
    return asked_at


def test_a_new_top_calls_for_a_fit_once_the_pack_has_come_down_from_it():
    life = Life("panasonic-18650pf", "generic-nmc", 0.6, limits_v=(2.5, 4.2))
    for soc in [0.35, 0.6] * 7:
        life.go_to(soc)
    life.go_to(0.95)
    top = len(life.steps)
    life.go_to(0.75)
    asked_at = steps_that_ask_for_a_fit(life)
    assert [life.socs[n] for n in asked_at if n >= top] == [pytest.approx(0.87, abs=0.04)]


@pytest.mark.parametrize(
    ("told", "least", "most"), [("generic-nmc", 0.25, 0.7), ("panasonic-18650pf", 2.9, 3.1)]
)
def test_a_lab_model_is_kept_until_the_history_has_more_to_tell(told, least, most):
    life = Life("panasonic-18650pf", told, 0.9, limits_v=(2.5, 4.2))
    for soc in [0.2, 0.9, 0.2, 0.9, 0.2]:
        life.go_to(soc)
    first = steps_that_ask_for_a_fit(life)[0]
    assert least < np.abs(np.diff(life.socs[: first + 1])).sum() < most


def test_history_stays_bounded_and_keeps_the_deepest_discharge():
    history, (deep, shallow) = History(100), (cycled(soc).intervals for soc in (0.05, 0.6))
    for interval in deep + 20 * shallow:
        history.add(interval)
    rows = columns_of(history.for_fit())
    assert len(rows.soc) <= 2900
    assert rows.soc.min() < 0.15 < 0.5 < rows.soc[-2000:].min()


def test_rows_that_proved_false_are_taken_back_even_if_they_were_saved():
    history, rows = History(100), cycled().intervals[:12]
    for row in rows[:8]:
        history.add(row)
    history.take_news()
    history.add(rows[8])
    history.take_back(rows[5].time_s)
    history.add(rows[9])
    taken_back, new = history.take_news()
    assert (len(new), taken_back, new[0].gap_s > 0) == (1, 3, True)


def test_a_fault_in_a_fit_is_logged_with_its_traceback_and_stops_nothing(monkeypatch, capsys):
    monkeypatch.setattr("gateway.core.learning.learner.learn", lambda request: [][0])
    failure = fit_at_once(None).result()
    assert (failure.is_numerical, "IndexError" in failure.reason) == (False, True)
    assert "Traceback" in capsys.readouterr().err


def test_a_discharge_that_is_deeper_only_by_the_count_is_forgotten():
    """As the pack fades, the same voltage at empty comes at a higher count."""
    history, young = History(100), cycled(0.05).intervals
    faded = [each._replace(soc=0.2 + 0.8 * each.soc) for each in young]
    for interval in young + 20 * faded:
        history.add(interval)
    assert columns_of(history.for_fit()).soc.min() > 0.15
