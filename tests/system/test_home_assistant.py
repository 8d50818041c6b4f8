"""The daemon beside a real Home Assistant, which `.ci/run` starts. Most packs are simulated.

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

from gateway.app.demo import story
from gateway.app.demo.broker import free_port
from gateway.core.values.timing import LONG_SILENCE_S
from tests.support.broker import Subscriber
from tests.support.daemons import daemon, write_config
from tests.support.home_assistant import HomeAssistant
from tests.support.needs import wait_for
from tests.support.packs import ROOT, read_output

pytestmark = pytest.mark.skipif("HA_URL" not in os.environ, reason="needs Home Assistant")
TAMPERED = "tests.support.tampered_daemon"
PLAYED = "tests.support.played_daemon"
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


def automations():
    """Those of the manual, with a notification in place of each action."""
    page = (ROOT / "docs/home-assistant.md").read_text()
    page = page.replace("notify.mobile_app_my_phone", "persistent_notification.create")
    return [yaml.safe_load(text) for text in re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)]


def test_a_spike_is_no_problem_and_an_over_voltage_notifies_with_the_cell(ha, mqtt):
    automation = automations()[0]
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

    triggers = [each | {"for": 1} if "for" in each else each for each in automation["triggers"]]
    triggered = ha.subscribe("subscribe_trigger", trigger=triggers)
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
    assert wait_for(
        lambda: [n for n in notifications() if n["title"] == "Battery home: not watched"]
    )
    seen = len(ha.states(problem))
    with daemon(config):
        wait_for(lambda: ha.state(problem) == "off")
        assert ha.states(problem)[seen:] == ["off"]


def test_the_entities_of_an_older_release_keep_their_identity(ha, mqtt):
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
        wait_for(lambda: numbers(ha, "sensor.old_hours_to_empty"), 120)
        assert "on" not in ha.states(problem)[seen:]
    after = ha.entities("old")
    for key, entity in released["components"].items():
        if key in ("soc_sigma_pct", "time_to_empty_s", "time_to_full_s"):
            continue
        entry = after[entity["unique_id"]]
        assert (entry["id"], entry["disabled_by"]) == (before[entity["unique_id"]]["id"], None)
        attributes = ha.history(entry["entity_id"])[-1]["attributes"]
        for name in ("unit_of_measurement", "device_class", "state_class"):
            assert attributes.get(name) == entity.get(name)


def played_config(packs):
    Path("gateway.toml").write_text(
        f'[mqtt]\nurl = "{os.environ["MQTT_URL"]}"\nhome_assistant = true\n[web]\nenabled = false\n'
        f'[storage]\nstate_dir = "state"\n[buses.can0]\ninterface = "virtual"\n{packs}'
    )
    return Path("gateway.toml").absolute()


def shown_pct(ha, mqtt, name, low_pct, high_pct):
    """Once the estimate is in that range, the entity soon comes within a point of it."""

    def estimate_pct():
        return [None, *(state["soc_pct"] for state in mqtt.payloads(f"/{name}/state"))][-1] or -1

    def is_shown():
        shown = ha.state(f"sensor.{name}_state_of_charge")
        return shown not in NO_VALUE and abs(float(shown) - estimate_pct()) <= 1

    wait_for(lambda: low_pct < estimate_pct() < high_pct, 180)
    wait_for(is_shown, 15)
    return float(ha.state(f"sensor.{name}_state_of_charge"))


def test_a_recorded_car_shows_its_soc(ha, mqtt, data):
    limits = "limits = { cell_min_v = 3.0, cell_max_v = 4.2 }"
    config = played_config(f'[packs.leaf]\nprofile = "nissan-leaf"\n{limits}')
    with daemon(config, PLAYED, PLAY=str(data / "can/nissan_leaf/ze0_24kwh_startup.log.gz")):
        # Its BMS says 75.2 %.
        assert shown_pct(ha, mqtt, "leaf", 0, 100) == pytest.approx(75, abs=10)
        assert ha.state("binary_sensor.leaf_problem") == "off"


def test_a_bank_that_is_drained_and_charged_unseen_and_then_frozen(ha, mqtt):
    pack = (
        'profile = "jk-bms"\ncell = "generic-nmc"\nlimits = { cell_min_v = 3.0, cell_max_v = 4.2 }'
    )
    config = played_config(
        f"[packs.left]\n{pack}\n[packs.right]\n{pack}\nid_offset = 1\n"
        '[banks.house]\npacks = ["left", "right"]'
    )
    orders, problem = Path("orders"), "binary_sensor.house_problem"

    def has_problem(words):
        return ha.state(problem) == "on" and words in ha.state("sensor.house_reason")

    def out_of_sight_until(cell_v):
        orders.write_text("")
        began_s = time.monotonic()
        wait_for(lambda: has_problem("No readings arrive from pack"), 90)
        assert {ha.state(f"sensor.{n}_state_of_charge") for n in ("house", "left")} == {
            "unavailable"
        }
        time.sleep(max(began_s + LONG_SILENCE_S + 2 - time.monotonic(), 0))
        orders.write_text(f"{cell_v} 0 20")

    runs_low = automations()[1]["triggers"][0]
    runs_low |= {"for": 1, "value_template": runs_low["value_template"].replace("home_", "house_")}
    generator = ha.subscribe("subscribe_trigger", trigger=runs_low)
    orders.write_text("3.95 0 20")
    with daemon(config, PLAYED):
        shown_pct(ha, mqtt, "house", 60, 85)
        wait_for(lambda: ha.state(problem) == "off")
        assert not generator

        out_of_sight_until(3.2)
        assert shown_pct(ha, mqtt, "house", 0, 10) == pytest.approx(
            shown_pct(ha, mqtt, "left", 0, 10), abs=2
        )
        wait_for(lambda: has_problem("the reserve is 10 %"), 90)
        assert generator

        out_of_sight_until(4.1)
        shown_pct(ha, mqtt, "house", 80, 100)
        wait_for(lambda: ha.state(problem) == "off")

        orders.write_text("4.13 30 -5")
        wait_for(lambda: has_problem("going in at -5 °C"), 90)
        assert ha.state("sensor.house_status") == "alarm"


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
