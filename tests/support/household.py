"""A home bank among other devices in the Home Assistant at HA_URL, with a past and a present."""

import json
import os
import signal
import sqlite3
import subprocess
import threading
import time
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from websockets.exceptions import WebSocketException

from gateway.inputs.discovery.entities import slug
from tests.support.home_assistant import HomeAssistant
from tests.support.needs import wait_for

BMS = {"Current": "A", "Temperature sensor 1": "°F"}
BMS |= {f"Cell voltage {n}": "mV" for n in range(1, 9)}
BMS_SETTINGS = {"Total battery capacity setting": ("Ah", 560), "Capacity remaining": ("Ah", 301)}
OTHERS = {
    "Washing machine": {"Current": ("A", 2.1), "Voltage": ("V", 231), "Power": ("W", 480)},
    "Roof": {"PV voltage": ("V", 81), "PV current": ("A", 4.2), "Yield": ("kWh", 3)},
    "Hall": {"Temperature": ("°C", 19.5), "Battery voltage": ("V", 2.9), "Battery": ("%", 71)},
}


def entity_id(name, device="JK BMS"):
    return f"sensor.{slug(device)}_{slug(name)}"


def announce(mqtt, ha, bms="JK BMS", settings=BMS_SETTINGS):
    """By MQTT discovery, so that each has a device and an entry in the registry."""
    changing = {name: (unit, None) for name, unit in BMS.items()}
    for device, sensors in (OTHERS | {bms: changing | settings}).items():
        for name, (unit, value) in sensors.items():
            key = entity_id(name, device).removeprefix("sensor.")
            config = {
                "name": name,
                "unique_id": key,
                "state_topic": f"house/{key}",
                "unit_of_measurement": unit,
                "state_class": "measurement",
                "device": {"name": device, "identifiers": [device]},
            }
            mqtt.publish(f"homeassistant/sensor/{key}/config", json.dumps(config), retain=True)
            if value is not None:
                mqtt.publish(f"house/{key}", value, retain=True)
    wait_for(lambda: len(ha.entities(bms)) == len(BMS) + len(settings))


def withdraw(mqtt, bms):
    for key in (entity_id(name, bms).removeprefix("sensor.") for name in BMS):
        mqtt.publish(f"homeassistant/sensor/{key}/config", "", 1, retain=True).wait_for_publish()


def as_shown(rows):
    """From amperes of discharge, °C and volts. This BMS calls a charge positive."""
    return np.c_[
        -rows[:, 0].round(2), (rows[:, 1] * 1.8 + 32).round(1), (1000 * rows[:, 2:]).round()
    ]


def record(ha, time_s, values):
    """The API takes no past states, so they go into the recorder's database. It keeps changes."""
    path = Path(os.environ["HA_CONFIG"], "home-assistant_v2.db")
    with closing(sqlite3.connect(path, timeout=60)) as database:
        for name, column in zip(BMS, values.T, strict=True):
            asked = "SELECT metadata_id FROM states_meta WHERE entity_id = ?", [entity_id(name)]
            [number] = wait_for(lambda asked=asked: database.execute(*asked).fetchone())
            is_new = np.r_[True, np.diff(column) != 0]
            rows = zip(map(repr, column[is_new].tolist()), time_s[is_new].tolist(), strict=True)
            with database:
                columns = "state, last_updated_ts, metadata_id"
                database.executemany(
                    f"INSERT INTO states ({columns}) VALUES (?, ?, {number})", rows
                )
    # Only after a purge does the recorder look again for its oldest row.
    ha.ask("call_service", domain="recorder", service="purge", service_data={"keep_days": 30})
    period = {"end_time": _text(time_s[0] + 3600), "start_time": _text(time_s[0])}
    wait_for(
        lambda: ha.ask("history/history_during_period", entity_ids=[entity_id("Current")], **period)
    )


def _text(time_s):
    return datetime.fromtimestamp(time_s, UTC).isoformat()


def record_means(ha, time_s, values):
    hours = time_s // 3600
    for (name, unit), column in zip(BMS.items(), values.T, strict=True):
        about = {"statistic_id": entity_id(name), "unit_of_measurement": unit, "unit_class": None}
        about |= {"source": "recorder", "name": None, "mean_type": 1, "has_sum": False}
        means = [
            {"start": _text(3600 * hour), "mean": column[hours == hour].mean()}
            for hour in np.unique(hours)[1:]
        ]
        ha.ask("recorder/import_statistics", metadata=about, stats=means)


@contextmanager
def reporting(mqtt, values, bms="JK BMS"):
    """The BMS goes on from its last row, twice a second, with some noise in its current."""
    stopped = threading.Event()

    def report():
        noise = np.random.default_rng(0)
        while not stopped.wait(0.5):
            shown = values.copy()
            shown[0] = round(values[0] + noise.normal(0, 0.2), 2)
            shown[2:] += noise.integers(-1, 2, len(shown) - 2)
            for name, value in zip(BMS, shown.tolist(), strict=True):
                mqtt.publish(f"house/{entity_id(name, bms).removeprefix('sensor.')}", value)

    thread = threading.Thread(target=report)
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join()


@contextmanager
def restarted():
    """Yields for how long its entities had no value. It was started for these tests."""
    found = subprocess.check_output(["pgrep", "-f", "--", f"-c {os.environ['HA_CONFIG']} "])
    process = Path("/proc", found.decode().strip())
    command = (process / "cmdline").read_text().split("\0")[:-1]
    began_s = time.time()
    os.kill(int(found), signal.SIGTERM)
    wait_for(lambda: not process.exists() or not (process / "cmdline").read_text(), 120)
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as again:
        try:
            with closing(wait_for(_connected, 180)) as client:
                wait_for(lambda: _has_a_value(client, "sensor.jk_bms_cell_voltage_1"), 180)
            yield time.time() - began_s
        finally:
            again.kill()


def _connected():
    try:
        return HomeAssistant()
    except (OSError, WebSocketException):
        return None


def _has_a_value(ha, entity):
    return ha.state(entity) not in (None, "unknown", "unavailable")
