from dataclasses import replace

import numpy as np
import pytest

from gateway.core.estimation.pack import PackEstimator
from gateway.core.model.tables import CellTables
from gateway.core.monitor.events import Events
from gateway.core.monitor.learning import advice
from gateway.core.monitor.meter import Meter
from gateway.core.monitor.monitor import Monitor
from gateway.core.values.estimate import Step
from gateway.core.values.findings import Count, Verdict, with_hysteresis
from gateway.core.values.interval import Interval
from tests.support.readings import MODEL, described, snapshot

PACK = described()
ESTIMATE = PackEstimator.first(PACK).take(snapshot(0, 0, 3.8, 3.8, 3.8)).estimate


def reported(kind, findings=(), estimate=ESTIMATE):
    steps = [Step(snapshot(time_s, 0, 3.8, 3.9, 3.8), estimate, []) for time_s in range(1, 12)]
    return [r.payload for r in Monitor(PACK).report(steps, findings) if r.kind == kind]


def test_a_finding_is_reported_at_the_first_step_after_it():
    findings = [Count(6, "cells", "missing", "timing", 2), Verdict("odd", "once", time_s=2.5)]
    assert [(b["time"], b["missing"]) for b in reported("bus", findings)] == [
        (1, 0),
        (6, 0),
        (11, 2),
    ]
    events = [(e["time"], e["event"]) for e in reported("events", findings)]
    assert events == [(3, "odd"), (11, "bad_frames")]


def test_limits_follow_the_model_of_each_estimate():
    narrow = replace(ESTIMATE, tables=CellTables(replace(MODEL, voltage_max_v=3.8)))
    assert reported("events") == []
    assert [(e["event"], e["cell"]) for e in reported("events", (), narrow)] == [
        ("voltage_high", 2)
    ]


def test_events_do_not_chatter():
    events, phases = Events(), {}
    for time_s, value in enumerate([11, 9, 11, 11, 11, 9, 11, 7, 9, 7, 7, 7, 7]):
        holds = with_hysteresis(value > 10, value < 8)
        for change in events.judge(30 * time_s, [Verdict("bms_disagrees", holds)]):
            phases[time_s] = change["phase"]
    assert phases == {4: "start", 11: "end"}


def last(monitor, kind, steps):
    return [r.payload for r in monitor.report(steps, []) if r.kind == kind][-1]


def hour(number, discharged_ah=0.0, estimate=ESTIMATE, cell_v=3.8):
    read = snapshot(3600 * number, discharged_ah, 3.8, cell_v, 3.8)
    return Step(read._replace(discharged_as=3600 * discharged_ah), estimate, [])


def test_charge_and_cycles_are_counted_and_go_on_after_a_restart():
    def totals(monitor, *steps):
        state = last(monitor, "state", steps)
        return state["charge_in_ah"], state["charge_out_ah"], state["cycles"]

    first = Monitor(PACK)
    assert totals(first, hour(1, 4), hour(2, -3), hour(3, 1)) == (3, 5, 0.5)
    resumed = Monitor(PACK, first.kept, away_s=60)
    assert totals(resumed, hour(4, 5)) == (3, 10, 1)


def test_the_time_since_a_full_charge_runs_on_while_the_gateway_is_off():
    ending = Interval(**dict.fromkeys(Interval._fields, 0.0) | {"full": 1.0})
    first = Monitor(PACK)
    assert np.isnan(last(first, "health", [hour(1)])["time_since_full_s"])
    steps = [hour(2)._replace(interval=ending), hour(3)._replace(interval=ending), hour(4)]
    assert last(first, "health", steps)["time_since_full_s"] == 3600
    resumed = Monitor(PACK, first.kept, away_s=600)
    resumed.meter.add_time(30)
    assert last(resumed, "health", [hour(0)])["time_since_full_s"] == 4230


def test_an_active_event_has_its_present_figures_in_health():
    monitor = Monitor(PACK)

    def told(*steps):
        return [event["text"] for event in last(monitor, "health", steps)["events"]]

    assert told(hour(1, cell_v=4.3), hour(2, cell_v=4.31), hour(3, cell_v=4.4)) == [
        "Cell 2 is at 4.4 V, above the limit of 4.25 V."
    ]
    assert told(hour(4, cell_v=4.24)) == [
        "Cell 2 is at 4.24 V, still close to the limit of 4.25 V."
    ]
    assert told(hour(5), hour(6)) == []


@pytest.mark.parametrize(
    ("full_days", "below_days", "asked"),
    [
        (np.nan, (np.nan, np.nan), "one full charge"),
        (1, (np.nan, np.nan), "one discharge below 30 %"),
        (1, (2, np.nan), "one discharge below 10 %"),
        (1, (2, 2), None),
        (60, (2, 2), "one full charge"),
    ],
)
def test_advice_does_not_ask_for_what_was_just_done(full_days, below_days, asked):
    meter = Meter()
    meter.since_full_s, meter.since_below_s = 86_400 * full_days, 86_400 * np.array(below_days)
    model = replace(ESTIMATE.mean.model, seen_soc=(0.4, 0.9), axis_sigma=(0.02, 0.02))
    assert advice(model, meter) == asked
