"""Simulated sensor faults through the whole pipeline."""

import math

import numpy as np
import pytest

from gateway.inputs.can.frame import Frames
from gateway.lab.simulation import reference_bus as bus
from gateway.lab.simulation.pack import Defects
from gateway.lab.simulation.sensor_faults import Spell
from tests.support.packs import bms, pipeline, run, started


def faulty(*spells, duration_s=700, **keys):
    source = bms(cells=12, current_period_s=1.0, sweep_s=1.0, spells=spells, **keys)
    return source, run(pipeline(estimator={"step_s": 2}), source.frames(duration_s))


def assert_honest(source, state, widest_pct=6):
    assert abs(state["soc_pct"] - 100 * source.true_soc) < 1.96 * state["soc_sigma_pct"]
    assert (1.96 * state["soc_sigma_pct"] < widest_pct, state["quality"]) == (True, "ok")


@pytest.mark.parametrize(
    ("fault", "event", "words"),
    [
        ("sense_wire", "voltage_implausible", "Cells 1, 2 have parted"),
        ("balancing", "voltage_implausible", "cell 1 left"),
        ("module_shift", "voltage_implausible", "cell 1, 2, 3, 4 left"),
        ("low_voltages", "voltage_implausible", "jumped together"),
        ("current_dropout", "current_stuck", "not_available"),
        ("current_error_code", "current_implausible", "maximum"),
        ("temperature_open", "temperature_missing", "sensor 1."),
    ],
)
def test_a_passing_fault_is_named_survived_and_ended(fault, event, words):
    source, found = faulty(Spell(fault, 200, 400))
    start, end = (e for e in found["events"] if e["event"] == event)
    assert (200 < start["time"] < 300, 400 <= end["time"] < 500) == (True, True)
    assert words in start["text"]
    assert_honest(source, found["state"][-1])
    if event == "voltage_implausible":
        during = found["state"][195]
        truth_pct = faulty(duration_s=392)[1]["state"][-1]["soc_pct"]
        assert (during["quality"], during["soc_pct"]) == (
            "degraded",
            pytest.approx(truth_pct, abs=1),
        )


@pytest.mark.parametrize(
    ("fault", "cure"),
    [
        ("current_reversed", 'current.positive = "charge"'),
        ("current_scale", "scale = 0.1 "),
        ("current_wraps", "full length"),
        ("current_unsigned", "current.direction_signal"),
    ],
)
def test_a_misread_current_is_named_with_its_cure_and_counted_no_more(fault, cure):
    _, found = faulty(Spell(fault))
    (event,) = (e for e in found["events"] if e["event"].startswith("current_"))
    assert (event["event"], cure in event["text"]) == (fault, True)
    after = [state for state in found["state"] if state["time"] >= event["time"]]
    assert len(after) > 150
    assert {(s["quality"], math.isnan(s["current_a"])) for s in after} == {("degraded", True)}
    assert len({(s["energy_in_kwh"], s["energy_out_kwh"]) for s in after}) == 1


@pytest.mark.parametrize("fault", ["low_voltages", "placeholder"])
def test_readings_from_a_bms_that_is_starting_leave_no_trace(fault):
    source, found = faulty(Spell(fault, 0, 12), duration_s=200)
    assert_honest(source, found["state"][-1])


def test_a_cell_that_really_fails_raises_its_alarm():
    source = bms(
        cells=12, soc=0.3, current_period_s=1.0, defects=Defects(leak_per_day={2: 86_400 / 2500})
    )
    found = run(pipeline(estimator={"step_s": 2}, limits={"cell_min_v": 3.0}), source.frames(900))
    assert ("voltage_low", 3) in {(e["event"], e["cell"]) for e in found["events"]}


def test_an_open_contactor_is_named():
    _, found = faulty(Spell("contactor_open", 60), duration_s=120, load=lambda *_: 0.0)
    assert started(found) == ["contactor_open"]


def garbled(frames, random, from_s, until_s):
    """Each message is sound, stuck at one wrong value, or wild, with good checksums."""
    modes, wrong = random.integers(3, size=3), random.uniform(size=8)
    for time_s, channel, can_id, data in frames:
        mode = modes[[bus.PACK_ID, bus.CELLS_ID, bus.TEMPERATURES_ID].index(can_id)]
        if mode and from_s <= time_s < until_s:
            drawn, counter = wrong if mode == 1 else random.uniform(size=8), data[6] >> 4
            if can_id == bus.PACK_ID:
                data = bus.pack_frame(600 * drawn[0] - 300, 40 * drawn[1], 50, counter)
            elif can_id == bus.CELLS_ID:
                data = bus.paged_frame(data[0], 2 + 3 * drawn[2:5], bus.CELL_STEP_V, counter)
            else:
                data = bus.paged_frame(data[0], 120 * drawn[5:] - 45, 0.1, counter)
        yield time_s, channel, can_id, data


@pytest.mark.parametrize("seed", range(4, 8))
def test_an_hour_after_any_spell_of_garbage_the_truth_is_in_the_band(seed):
    random = np.random.default_rng(seed)
    from_s = random.choice([0, 300])
    until_s = from_s + random.uniform(10, 900)
    cell = ("samsung-inr18650-20r", "a123-apr18650")[seed % 2]
    source = bms(soc=0.9, cell=cell, seed=seed, current_period_s=2.0, sweep_s=4.0)
    pack = pipeline(cell=cell, estimator={"step_s": 8})
    pack.feed(Frames.of(garbled(source.frames(until_s + 3600), random, from_s, until_s)))
    assert_honest(source, pack.finish()[-1].payload, widest_pct=20)
