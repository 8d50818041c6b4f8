from dataclasses import replace

from gateway.estimation.pack import PackEstimator
from gateway.monitor.events import Events
from gateway.monitor.monitor import Monitor
from gateway.values.estimate import Step
from gateway.values.findings import Count, Verdict, with_hysteresis
from tests.support.readings import MODEL, described, snapshot

PACK = described()
ESTIMATE = PackEstimator(PACK).step(0, snapshot(0, 0, 3.8, 3.8, 3.8).sample)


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
    narrow = replace(ESTIMATE, model=replace(MODEL, voltage_max_v=3.8))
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
