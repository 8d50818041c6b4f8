"""What Home Assistant records, and what a metered link carries."""

import json
from collections import Counter
from itertools import pairwise

import jinja2
import numpy as np
import pytest

from gateway.core.monitor.payloads import to_json
from gateway.inputs.can.frame import Frames
from gateway.outputs.config import Mqtt
from gateway.outputs.home_assistant.discovery import Device, discovery
from gateway.outputs.home_assistant.summary import Summary
from gateway.outputs.mqtt.metered import Ration
from tests.support.packs import bms, pipeline

DURATION_S = 900


@pytest.fixture(scope="module")
def reports():
    return pipeline().feed(Frames.of(bms(current_period_s=0.5).frames(DURATION_S)))


def test_home_assistant_records_under_30_000_changes_a_day_on_a_drive(reports):
    summary, by_topic = Summary(Mqtt().home_assistant_interval_s), {}
    for report in reports:
        by_topic.setdefault(report.topic("bms"), []).append(report.payload)
        if summary.add(report.kind, report.payload):
            by_topic.setdefault("bms/p/summary", []).append(summary.latest)
    (config,) = discovery(Mqtt(), Device("p")).values()
    changes = 0
    for entity in json.loads(config)["components"].values():
        render = jinja2.Template(entity["value_template"]).render
        payloads = by_topic.get(entity["state_topic"], [])
        shown = [render(value_json=json.loads(to_json(p))) for p in payloads]
        changes += sum(before != after for before, after in pairwise(shown))
    assert 5000 < changes * 86_400 / DURATION_S < 30_000
    first, second = by_topic["bms/p/summary"][-2:]
    between = by_topic["bms/p/state"][first["seq"] + 1 : second["seq"] + 1]
    assert second["power_w"] == pytest.approx(np.mean([s["power_w"] for s in between]), abs=0.06)


def test_a_metered_link_carries_a_twentieth_with_every_topic_and_field(reports):
    ration = Ration()
    kept = [report for report in map(ration.select, reports) if report]
    assert 20 * sum(len(to_json(r.payload)) for r in kept) < sum(
        len(to_json(r.payload)) for r in reports
    )
    assert {(r.kind, *r.payload) for r in kept} == {(r.kind, *r.payload) for r in reports}
    assert DURATION_S / 60 <= Counter(r.kind for r in kept)["state"] < DURATION_S / 40
    sent = {r.payload["seq"]: r.payload["soc_pct"] for r in kept if r.kind == "state"}
    held_pct = None
    for state in (r.payload for r in reports if r.kind == "state"):
        held_pct = sent.get(state["seq"], held_pct)
        assert not abs(held_pct - state["soc_pct"]) > 1
    last = next(r for r in reversed(reports) if r.kind == "state")
    assert not ration.select(last)
    assert ration.select(last._replace(payload=last.payload | {"quality": "stale"}))
    alarmed = last.payload | {"quality": "stale", "active_events": ["voltage_high"]}
    assert ration.select(last._replace(payload=alarmed))
    event = last._replace(kind="events")
    assert ration.select(event) and ration.select(event)
