"""One state, which is saved, rewound and recovered whole. Simulated, as the daemon runs."""

import numpy as np
import pytest

from gateway.app.log import configure as configure_log
from gateway.core.estimation import kalman
from gateway.core.estimation.pack import PackEstimator
from gateway.inputs.can.frame import Frames
from gateway.lab.simulation.sensor_faults import SENSOR_FAULTS, Spell
from tests.support.packs import bms, pipeline, run, started
from tests.support.readings import described, snapshot
from tests.support.stores import hand_over, journalled

LFP = "a123-apr18650"
SLOW = {"current_period_s": 1.0, "sweep_s": 1.0}
KEYS = {"estimator": {"step_s": 2}}


def states(reports):
    return {round(r.payload["time"]): r.payload for r in reports if r.kind == "state"}


def restarted(frames, at_s, away_s, **keys):
    """The states of a gateway that is off for a while, by time."""
    first, second = pipeline(**keys), pipeline(**keys)
    journal = journalled(first)
    first.feed(Frames.of(frame for frame in frames if frame[0] < at_s))
    first.finish()
    later = [frame for frame in frames if frame[0] >= at_s + away_s]
    away_s = later[0][0] - first.status().time_s
    hand_over(first, second, away_s, journal())
    return states(second.feed(Frames.of(later)))


def test_ninety_seconds_without_a_current_cost_the_soc_only_what_they_may_hide():
    spell = Spell("current_dropout", 1500, 1590)
    sound, blinked = (
        run(pipeline(cell=LFP, **KEYS), bms(soc=0.99, cell=LFP, spells=each, **SLOW).frames(1900))
        for each in ((), (spell,))
    )
    assert "current_stuck" in started(blinked)
    before, after = sound["state"][-1], blinked["state"][-1]
    assert after["soc_pct"] == pytest.approx(before["soc_pct"], abs=2)
    assert after["soc_sigma_pct"] < before["soc_sigma_pct"] + 2
    resistances = (found["health"][-1]["cell_resistance_pct"] for found in (sound, blinked))
    assert next(resistances) == pytest.approx(next(resistances), rel=0.05)


def test_a_sensor_that_is_known_to_be_bad_stays_so_after_a_restart():
    frames = list(bms(spells=(Spell("balancing", 100),), **SLOW).frames(600))
    unbroken, resumed = (
        states(pipeline(**KEYS).feed(Frames.of(frames))),
        restarted(frames, 300, 4, **KEYS),
    )
    before, after = (found[max(found)] for found in (unbroken, resumed))
    assert after["quality"] == before["quality"] == "degraded"
    assert after["soc_pct"] == pytest.approx(before["soc_pct"], abs=0.2)


@pytest.mark.parametrize(("seed", "fault"), list(enumerate(SENSOR_FAULTS)))
def test_a_restart_at_any_moment_under_any_fault_changes_neither_quality_nor_soc(seed, fault):
    random = np.random.default_rng(seed)
    from_s, at_s = random.uniform(100, 200), 2 * random.integers(40, 200)
    spell = Spell(fault, from_s, from_s + random.uniform(60, 400))
    frames = list(bms(seed=seed, spells=(spell,), **SLOW).frames(500))
    unbroken = states(pipeline(**KEYS).feed(Frames.of(frames)))
    resumed = restarted(frames, at_s, 0, **KEYS)
    later = [time_s for time_s in unbroken if at_s + 4 < time_s < 494]
    assert len(later) > 40
    for time_s in later:
        # What happens at a threshold may come a step or two sooner or later.
        near, state = [unbroken[time_s + shift_s] for shift_s in (-4, -2, 0, 2, 4)], resumed[time_s]
        assert min(abs(state["soc_pct"] - each["soc_pct"]) for each in near) < 0.5
        assert state["quality"] in {each["quality"] for each in near}


def test_a_window_smooths_the_packs_own_soc_and_gives_each_time_its_own_band():
    """The first minutes on LFP's plateau are unsure, until the charge reaches the knee."""
    source = bms(soc=0.86, cell=LFP, load=lambda _, soc: -25.0 * (soc < 0.995), **SLOW)
    settings = {"step_s": 2, "first_window_s": 1400, "learn": False}
    found = run(pipeline(cell=LFP, estimator=settings), source.frames(1500))
    window, live = found["smoothed"][0], found["state"][100]
    soc_pct, sigma_pct = (
        np.interp(live["time"], window["times"], window[key])
        for key in ("soc_pct", "soc_sigma_pct")
    )
    true_pct = 100 * source.true_soc - 100 * (0.995 - 0.86) + 50 * live["time"] / 3600
    assert abs(soc_pct - true_pct) < min(1.96 * sigma_pct, abs(live["soc_pct"] - true_pct) / 2)
    assert window["soc_sigma_pct"][-1] < sigma_pct < live["soc_sigma_pct"] / 2


@pytest.mark.slow
def test_revised_reaches_three_days_back_and_over_a_restart():
    sensors = {"current_period_s": 60.0, "sweep_s": 60.0}
    source = bms(cells=3, load=lambda time_s, _: 2 * np.sin(time_s / 14_000), **sensors)
    frames, keys = list(source.frames(80 * 3600)), {"estimator": {"step_s": 60, "learn": False}}
    first, second = pipeline(**keys), pipeline(**keys)
    run(first, (frame for frame in frames if frame[0] < 70 * 3600))
    hand_over(first, second, 60)
    times = run(second, (frame for frame in frames if frame[0] >= 70 * 3600))["revised"][-1][
        "times"
    ]
    assert (times[0] / 3600, times[-1] / 3600) == pytest.approx((8, 80), abs=0.5)


def test_a_nan_in_the_filter_is_reported_and_costs_only_that_step(monkeypatch):
    frames, pack = list(bms(**SLOW).frames(400)), pipeline(**KEYS)
    expected = run(pipeline(**KEYS), frames)["state"][-1]
    pack.feed(Frames.of(frame for frame in frames if frame[0] < 200))
    predict, calls = kalman.predict, []

    def once_not_finite(*arguments):
        calls.append(None)
        return predict(*arguments) * (np.nan if len(calls) == 1 else 1)

    monkeypatch.setattr(kalman, "predict", once_not_finite)
    found = run(pack, (frame for frame in frames if frame[0] >= 200))
    assert started(found) == ["filter_restarted"]
    assert all(np.isfinite(state["soc_pct"]) for state in found["state"])
    assert found["state"][-1]["soc_pct"] == pytest.approx(expected["soc_pct"], abs=0.5)


def test_no_limit_is_taken_from_a_chemistry_that_is_not_yet_sure():
    found = run(
        pipeline(cell="auto", **KEYS), bms(load=lambda *_: -14.0, soc=0.5, **SLOW).frames(60)
    )
    assert started(found) == []


def test_a_step_that_fails_logs_its_traceback(monkeypatch, capsys):
    estimator = PackEstimator.first(described())
    monkeypatch.setattr("gateway.core.estimation.bar_delta.BarDelta.step", lambda *_: [][0])
    configure_log("debug")  # Otherwise a line that another test has logged is held back.
    step = estimator.take(snapshot(1, 0, 3.8, 3.8, 3.8))
    assert [finding.event for finding in step.findings] == ["filter_restarted"]
    assert "IndexError: list index out of range" in capsys.readouterr().err
