"""The daemon beside a real Home Assistant, which `.ci/run` starts. The pack is simulated.

It needs HA_URL, HA_TOKEN, HA_CONFIG (the folder of its log) and MQTT_URL. Run it with `-n0`.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from contextlib import chdir, closing
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from urllib.parse import urlsplit

import pytest
import yaml

from gateway.demo import story
from gateway.demo.broker import free_port
from tests.support.broker import Subscriber
from tests.support.daemons import daemon, write_config
from tests.support.home_assistant import HomeAssistant
from tests.support.needs import wait_for
from tests.support.packs import ROOT, read_output

pytestmark = pytest.mark.skipif("HA_URL" not in os.environ, reason="needs Home Assistant")
TAMPERED = "tests.support.tampered_daemon"
NO_VALUE = (None, "unknown", "unavailable")


@pytest.fixture(scope="module")
def ha():
    with closing(HomeAssistant()) as client:
        yield client


@pytest.fixture(scope="module")
def mqtt():
    subscriber = Subscriber(urlsplit(os.environ["MQTT_URL"]).port, "#")
    yield subscriber
    subscriber.client.loop_stop()


@pytest.fixture(scope="module", autouse=True)
def no_warning_in_its_log():
    log = Path(os.environ["HA_CONFIG"], "home-assistant.log")
    before = len(log.read_text())
    yield
    warnings = re.findall(r".* (?:WARNING|ERROR|CRITICAL) .*", log.read_text()[before:])
    # Home Assistant clears a deleted device's topic once an entity, and warns of its own repeats.
    warnings = [line for line in warnings if "components to cleanup for bms_demo_" not in line]
    assert not warnings, "\n".join(warnings)


def config_of(pack, mqtt="", **options):
    return write_config(
        os.environ["MQTT_URL"], f"home_assistant = true\n{mqtt}", packs=[pack], **options
    )


def numbers(ha, entity_id):
    return [float(state) for state in ha.states(entity_id) if state not in NO_VALUE]


@pytest.fixture(scope="module", autouse=True)
def crashed(no_warning_in_its_log, ha, mqtt, tmp_path_factory):
    """Three runs end in SIGKILL, and one loses its checkpoint. Returns the energy that was drawn.

    It comes first, since Home Assistant adds up its statistics only every five minutes.
    """

    def total_kwh():
        return max(numbers(ha, "sensor.meter_energy_out"), default=0)

    with chdir(tmp_path_factory.mktemp("crashed")):
        config, began_s = config_of("meter", "home_assistant_interval_s = 1"), time.time() - 5
        for run in range(3):
            wanted_kwh = total_kwh() + 0.001
            with daemon(config, PACK_BEGAN=str(began_s)):
                wait_for(lambda wanted_kwh=wanted_kwh: total_kwh() > wanted_kwh, 120)
            wait_for(lambda: ha.state("sensor.meter_energy_out") == "unavailable")
            if run == 1:
                Path("state/state.sqlite").unlink()
    states = [s for s in mqtt.payloads("meter/state") if s["power_w"] and "late" not in s]
    return sum(0.2 * state["power_w"] for state in states) / 3.6e6


def test_every_entity_appears_with_a_value(ha, mqtt):
    port = free_port()
    config = config_of("whole", "home_assistant_interval_s = 1", web=f"port = {port}")
    with daemon(config, PACK_BEGAN=str(time.time() - 5)):
        wait_for(lambda: numbers(ha, "sensor.whole_hours_to_empty"), 120)
        shown = {
            entry["entity_id"].partition("whole_")[2]: ha.state(entry["entity_id"])
            for entry in ha.entities("whole").values()
            if not entry["disabled_by"]
        }
        summaries, healths = mqtt.payloads("whole/summary"), mqtt.payloads("whole/health")
    announced = [c for c in mqtt.payloads("/config") if c["device"]["name"] == "whole"][-1]
    assert set(ha.entities("whole")) == {c["unique_id"] for c in announced["components"].values()}
    unknown = {name for name, state in shown.items() if state in NO_VALUE}
    assert unknown <= {"hours_to_full", "days_since_full_charge", "health", "event"}
    assert "unavailable" not in shown.values()
    assert (shown["problem"], shown["status"]) == ("off", "ok")
    assert float(shown["state_of_charge"]) == pytest.approx(70, abs=5)
    bands = [pytest.approx(1.96 * each["soc_sigma_pct"], abs=0.01) for each in summaries]
    assert float(shown["state_of_charge_band"]) in bands
    hours = [pytest.approx((each["time_to_empty_s"] or 0) / 3600, abs=0.01) for each in healths]
    assert float(shown["hours_to_empty"]) in hours
    assert shown["would_learn_most_from"] in [each["learning"]["advice"] for each in healths]
    device = ha.device("whole")
    assert device["sw_version"] == version("bms-gateway")
    assert device["configuration_url"] == f"http://127.0.0.1:{port}/"


def test_a_spike_is_no_problem_and_an_over_voltage_notifies_with_the_cell(ha, mqtt):
    page = (ROOT / "docs/home-assistant.md").read_text()
    (text,) = re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)
    automation = yaml.safe_load(
        text.replace("notify.mobile_app_my_phone", "persistent_notification.create")
    )
    problem, config, tampered = "binary_sensor.home_problem", config_of("home"), Path("tampered")

    def wait_steps(count):
        sent = len(mqtt.texts("home/state"))
        wait_for(lambda: len(mqtt.texts("home/state")) > sent + count)

    def notifications():
        """Runs the automation for each time that it was triggered."""
        while triggered:
            steps = automation["conditions"] + automation["actions"]
            ha.ask("execute_script", sequence=steps, variables=triggered.pop(0)["variables"])
        return ha.ask("persistent_notification/get")

    triggered = ha.subscribe("subscribe_trigger", trigger=automation["triggers"])
    with daemon(config, TAMPERED):
        wait_for(lambda: ha.state(problem) == "off")
        wait_steps(30)
        for spike_v in (4.4, 5.5, 2.0):
            tampered.write_text(f"{spike_v} once")
            wait_for(lambda: not tampered.exists())
            wait_steps(25)
        assert "on" not in ha.states(problem)
        assert triggered
        assert not notifications()

        tampered.write_text("4.4 always")
        wait_for(lambda: ha.state("sensor.home_status") == "alarm" and ha.state(problem) == "on")
        assert re.match(r"Cell 3 is at 4\.\d+ V, above the limit", ha.state("sensor.home_reason"))
        note = wait_for(notifications)[-1]
        assert note["title"] == "Battery home: alarm"
        assert re.match(r"Cell 3 is at .* Stop the charge", note["message"])
        fired = [state["attributes"] for state in ha.history("event.home_event")]
        assert ("alarm", "voltage_high", 3) in [
            (each.get("event_type"), each.get("event"), each.get("cell")) for each in fired
        ]

    # The broker and Home Assistant now both hold the alarm, and the next run knows of none.
    tampered.unlink()
    shutil.rmtree("state")
    wait_for(lambda: ha.state(problem) == "unavailable")
    seen = len(ha.states(problem))
    with daemon(config):
        wait_for(lambda: ha.state(problem) == "off")
        assert ha.states(problem)[seen:] == ["off"]


def test_the_entities_of_an_older_release_stay_and_its_retained_state_is_no_alarm(ha, mqtt):
    stored = json.loads((ROOT / "tests/fixtures/home-assistant-1/discovery.json").read_text())
    ((topic, released),) = stored.items()
    (state,) = read_output(ROOT / "tests/fixtures/checkpoint-1/last.jsonl")["state"]
    asleep = json.dumps(state | {"quality": "stale", "active_events": ["bus_silent"]})
    for level, text in (("status", "online"), ("state", asleep), ("summary", asleep)):
        mqtt.client.publish(f"bms/old/{level}", text, retain=True)
    mqtt.client.publish(topic, json.dumps(released), retain=True)
    problem = "binary_sensor.old_problem"
    wait_for(lambda: ha.state(problem) == "on")
    mqtt.client.publish("bms/old/status", "offline", retain=True)
    wait_for(lambda: ha.state(problem) == "unavailable")
    before, seen = ha.entities("old"), len(ha.states(problem))

    with daemon(config_of("old"), PACK_BEGAN=str(time.time() - 5)):
        wait_for(lambda: ha.state(problem) == "off" and ha.state("sensor.old_status") == "ok")
        wait_for(lambda: numbers(ha, "sensor.old_time_to_empty"), 120)
        assert "on" not in ha.states(problem)[seen:]
    after = ha.entities("old")
    for entity in released["components"].values():
        entry = after[entity["unique_id"]]
        assert (entry["id"], entry["disabled_by"]) == (before[entity["unique_id"]]["id"], None)
        attributes = ha.history(entry["entity_id"])[-1]["attributes"]
        for key in ("unit_of_measurement", "device_class", "state_class"):
            assert attributes.get(key) == entity.get(key)


def test_the_demo_appears_and_its_device_can_be_deleted(ha, mqtt, monkeypatch):
    monkeypatch.setenv("BMS_MQTT__HOME_ASSISTANT", "true")
    command = [sys.executable, "-m", "gateway", "demo", "--broker", os.environ["MQTT_URL"]]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.DEVNULL) as demo:
        try:
            wait_for(lambda: f"Cell {story.WEAK_CELL} " in str(ha.state("sensor.demo_reason")), 400)
            wait_for(lambda: ha.state("sensor.demo_weakest_cell") == str(story.WEAK_CELL))
            wait_for(lambda: numbers(ha, "sensor.demo_health"), 400)
        finally:
            demo.terminate()
    ha.ask("config/device_registry/remove", device_id=ha.device("demo")["id"])
    wait_for(lambda: any("bms_demo" in m.topic and not m.payload for m in list(mqtt.messages)))


def test_the_energy_dashboard_books_each_watt_hour_once_across_crashes(ha, crashed):
    out, totals = "sensor.meter_energy_out", numbers(ha, "sensor.meter_energy_out")
    ended = datetime.fromisoformat(ha.history(out)[-1]["last_changed"])
    battery = {
        "type": "battery",
        "stat_energy_from": out,
        "stat_energy_to": "sensor.meter_energy_in",
    }
    ha.ask("energy/save_prefs", energy_sources=[battery])

    def periods():
        time.sleep(1)
        rows = ha.ask(
            "recorder/statistics_during_period",
            start_time=datetime.fromtimestamp(0, UTC).isoformat(),
            statistic_ids=[out],
            period="5minute",
            types=["change"],
        ).get(out)
        return rows if rows and rows[-1]["end"] / 1000 > ended.timestamp() else None

    booked_kwh = sum(row["change"] for row in wait_for(periods, 400))
    assert booked_kwh == pytest.approx(totals[-1] - totals[0], abs=1e-6)
    # Each crash loses the seconds since the last total was stored.
    assert 0.4 * crashed < booked_kwh < crashed + 0.0003
