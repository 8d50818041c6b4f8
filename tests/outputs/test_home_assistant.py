"""The summary and the templates. tests/system/test_home_assistant.py has the real program."""

import json
import re

import jinja2
import pytest

from gateway.core.monitor.payloads import to_json
from gateway.core.values.events import EVENTS
from gateway.outputs.config import Mqtt, Web
from gateway.outputs.home_assistant.discovery import Device, discovery
from gateway.outputs.home_assistant.summary import Summary
from gateway.outputs.web.routes import link_to
from tests.support.reports import event, report

# Home Assistant's sensor/const.py: DEVICE_CLASS_UNITS and DEVICE_CLASS_STATE_CLASSES.
ALLOWED = {
    ("battery", "%", "measurement"),
    ("current", "A", "measurement"),
    ("duration", "d", "measurement"),
    ("duration", "h", "measurement"),
    ("duration", "s", "measurement"),
    ("energy", "kWh", "total_increasing"),
    ("energy_storage", "kWh", "measurement"),
    ("enum", None, None),
    ("power", "W", "measurement"),
    ("temperature", "°C", "measurement"),
    ("voltage", "V", "measurement"),
}


def state(time_s, *active, quality="ok"):
    return report("state", time_s, active_events=list(active), quality=quality)


def summaries(*reports):
    summary = Summary(60)
    return [summary.latest for each in reports if summary.add(each.kind, each.payload)]


def shown(key, payload):
    (body,) = discovery(Mqtt(), Device("p", 6)).values()
    template = json.loads(body)["components"][key]["value_template"]
    return jinja2.Template(template, undefined=jinja2.StrictUndefined).render(
        value_json=json.loads(to_json(payload))
    )


def test_discovery_describes_real_payloads():
    ((topic, body),) = discovery(Mqtt(), Device("Van <1>", 6)).items()
    config = json.loads(body)
    assert re.fullmatch(r"homeassistant/device/[a-zA-Z0-9_-]+/config", topic)
    assert topic not in discovery(Mqtt(), Device("Van (1)", 6))
    assert config["device"]["identifiers"] and config["origin"]["name"]
    components = config["components"]
    assert len({c["unique_id"] for c in components.values()}) == len(components) == 27 + 12
    latest = {kind: report(kind, 0).payload for kind in ("health", "cells")}
    latest["summary"] = summaries(state(0))[0]
    latest["events"] = event("voltage_high", 0).payload | {"severity": "alarm"}
    for key, component in components.items():
        payload = latest[component["state_topic"].removeprefix("bms/Van <1>/")]
        is_figure = "state_class" in component
        assert re.fullmatch(r"-?[\d.]+|None" if is_figure else ".+", shown(key, payload))
        assert shown(key, payload | {"late": True}) == ""
        is_hidden = re.match(r"cell_\d|charge_", key)
        assert component.get("enabled_by_default", True) != bool(is_hidden)
        if component["platform"] == "sensor" and "device_class" in component:
            keys = "device_class", "unit_of_measurement", "state_class"
            assert tuple(map(component.get, keys)) in ALLOWED


@pytest.mark.parametrize("quality", ["ok", "degraded", "stale"])
def test_problem_follows_severity_alone(quality):
    for name, spec in EVENTS.items():
        (summary,) = summaries(state(0, name, quality=quality))
        assert shown("problem", summary) == ("OFF" if spec.severity == "info" else "ON")
        calm = "silent" if quality == "stale" else "ok"
        assert summary["status"] == (calm if spec.severity == "info" else spec.severity)


def test_the_reason_comes_at_once_gravest_first_and_goes_with_its_event():
    sent = summaries(
        report("health", 0, limiting_cell=1),
        state(0),
        state(1, "bad_frames"),
        *(event("capacity_low", 2, cell=n, text=f"Cell {n} is small.") for n in (4, 5)),
        event("voltage_high", 2, cell=3, text="Cell 3 is high."),
        state(2, "capacity_low", "voltage_high"),
        event("capacity_low", 3, "end", cell=4),
        state(3, "capacity_low"),
        state(4),
    )
    assert [(s["time"], s["status"], s["weakest_cell"]) for s in sent] == [
        (0, "ok", 1),
        (2, "alarm", 4),
        (3, "warning", 5),
        (4, "ok", 1),
    ]
    assert [re.findall(r"Cell (\d)", s["reason"]) for s in sent] == [[], list("345"), ["5"], []]
    assert sent[1]["reason"].startswith("Cell 3 is high. Stop the charge.")


def test_an_alarm_that_is_carried_over_a_restart_keeps_its_words():
    resumed = event("checkpoint_restored", 0, "once")
    resumed.payload["carried"] = [event("voltage_low", 0, cell=2, text="Cell 2 is low.").payload]
    assert summaries(resumed, state(0, "voltage_low"))[0]["reason"].startswith("Cell 2 is low.")


def test_many_long_reasons_fit_a_state():
    starts = [event("charge_low", 0, cell=n, text="Words. " * 20) for n in range(1, 97)]
    (summary,) = summaries(*starts, state(0, "charge_low"))
    assert summary["reason"].endswith("The page lists 93 more.")
    assert 240 < len(shown("reason", summary)) <= 255


def test_the_link_is_one_that_another_machine_can_follow(monkeypatch):
    monkeypatch.setattr("socket.gethostname", lambda: "pi")
    assert link_to(Web(host="0.0.0.0"), "http://0.0.0.0:81/") == "http://pi.local:81/"
    assert (
        link_to(Web(public_url="https://pi.example/"), "http://[::1]:81/") == "https://pi.example/"
    )
    with pytest.raises(ValueError, match="http://HOST"):
        Web(public_url="pi:8471")


def test_the_soc_is_the_estimate_and_a_jump_does_not_wait():
    found = summaries(*(report("state", t, soc_pct=pct) for t, pct in enumerate((75, 74.5, 6))))
    assert [float(shown("soc_display_pct", each)) for each in found] == [75, 6]
