"""A simulated battery as each program puts it on MQTT, among a house's other topics."""

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gateway.inputs.cell_file import load_cell
from gateway.inputs.mqtt.message import Message
from gateway.inputs.mqtt.recording import write_messages
from gateway.lab.simulation.pack import Defects, SimulatedPack
from tests.support.packs import CELL

CAPACITY_AH, CELLS, PORTAL = 50, 14, "c0619ab1f2e3"


class Poll(NamedTuple):
    time_s: float
    amps: float
    """Positive on charge, as in all these programs."""
    cells_v: list
    soc_pct: float

    @property
    def volts(self):
        return round(sum(self.cells_v), 2)

    def cells(self, topic, scale=1):
        return {topic % (n + 1): round(scale * v, 3) for n, v in enumerate(self.cells_v)}


@cache
def polls(count=240, period_s=5.0):
    """A load that changes every sixth poll, from 70 %."""
    draw, found = np.random.default_rng(1), []
    pack = SimulatedPack(load_cell(CELL, CAPACITY_AH), CELLS, 0.7, 1, Defects())
    for row, amps in enumerate(np.repeat(draw.uniform(2, 25, count), 6)[:count].round(1).tolist()):
        cells_v = pack.voltage_v(amps).round(3).tolist()
        found.append(Poll(1.7e9 + row * period_s, -amps, cells_v, 100 * pack.pack_soc()))
        pack.advance(row * period_s, period_s, amps)
    return found


def _jk(poll):
    return poll.cells("cell_voltage_%d") | {
        f"cell_voltage_{len(poll.cells_v) + 1}": 0,
        "cell_resistance_1": 0.05,
        "min_cell_voltage": min(poll.cells_v),
        "max_cell_voltage": max(poll.cells_v),
        "min_voltage_cell": 3,
        "total_voltage": poll.volts,
        "current": poll.amps,
        "balancing_current": 0.4,
        "power": round(poll.amps * poll.volts),
        "temperature_sensor_1": 25.0,
        "power_tube_temperature": 41.0,
        "state_of_charge": 55,
    }


def esphome(poll, prefix=""):
    values = _jk(poll) | {"total_battery_capacity_setting": CAPACITY_AH}
    return {"jk-bms/status": "online"} | {
        f"jk-bms/sensor/{prefix}{name}/state": value for name, value in values.items()
    }


def statestream(poll):
    others = {"phone_battery_level": 80, "grid_voltage": 230.1, "grid_current": 2, "door": "open"}
    values = {f"shed_bms_{name}": value for name, value in _jk(poll).items()} | others
    return {f"homeassistant/sensor/{name}/state": value for name, value in values.items()}


def batmon(poll):
    values = poll.cells("cell_voltages/%d") | {
        "cell_voltages/min": min(poll.cells_v),
        "cell_voltages/min_index": 3,
        "soc/current": poll.amps,
        "soc/balance_current": 0.4,
        "soc/total_voltage": poll.volts,
        "soc/soc_percent": 55,
        "soc/capacity": CAPACITY_AH,
        "temperatures/1": 25.0,
        "mosfet_status/temperature": 41.0,
    }
    return {f"shed/daly/{topic}": value for topic, value in values.items()}


def venus(poll):
    own = poll.cells("Voltages/Cell%d") | {
        "Voltages/Sum": poll.volts,
        "Dc/0/Current": poll.amps,
        "Dc/0/Voltage": poll.volts,
        "Dc/0/Temperature": 25.0,
        "Soc": 55,
        "InstalledCapacity": CAPACITY_AH,
        "Info/MaxChargeCurrent": 50,
        "TimeToGo": None,
    }
    values = {f"battery/512/{path}": value for path, value in own.items()} | {
        "system/0/Serial": PORTAL,
        "system/0/Dc/Battery/Current": poll.amps,
        "system/0/Dc/Battery/Voltage": poll.volts,
        "system/0/Dc/Battery/Soc": 55,
        "solarcharger/279/Dc/0/Current": 3.0,
        "solarcharger/279/Dc/0/Voltage": poll.volts,
    }
    return {f"N/{PORTAL}/{path}": {"value": value} for path, value in values.items()}


def battery_emulator(poll):
    info = {
        "battery_current": poll.amps,
        "battery_voltage": round(poll.volts, 1),
        "temperature_min": 24.5,
        "temperature_max": 25.5,
        "SOC_real": 55,
        "total_capacity": round(CAPACITY_AH * 3.85 * CELLS),
        "cell_min_voltage": min(poll.cells_v),
        "cell_max_voltage": max(poll.cells_v),
        "cell_voltage_delta": 9,
    }
    slow = {"BE/spec_data": {"cell_voltages": poll.cells_v, "cell_balancing": [False] * CELLS}}
    return {"BE/status": "online", "BE/info": info} | (slow if poll.time_s % 60 < 1 else {})


def opendtu(poll):
    values = poll.cells("Cell%dMilliVolt", 1000) | {
        "current": poll.amps,
        "voltage": poll.volts,
        "stateOfCharge": 55,
        "dataAge": 2,
        "temperature": 25.0,
    }
    inverter = {"solar/1161/1/current": 4.2, "solar/1161/1/voltage": 38.0}
    own = {f"solar/battery/{topic}": value for topic, value in values.items()}
    return {"solar/dtu/status": "online"} | own | inverter


def solar_assistant(poll):
    values = {
        "battery_1/current": poll.amps,
        "battery_1/voltage": round(poll.volts, 1),
        "battery_1/state_of_charge": 55,
        "battery_1/temperature": 25.0,
        "battery_1/cell_voltage_-_lowest": min(poll.cells_v),
        "battery_1/cell_voltage_-_highest": max(poll.cells_v),
        "inverter_1/battery_voltage": round(poll.volts, 1),
        "inverter_1/battery_current": 0.0,
        "total/battery_state_of_charge": 55,
    }
    return {f"solar_assistant/{topic}/state": value for topic, value in values.items()}


def plain_json(poll):
    battery = {"current_ma": round(-1000 * poll.amps), "voltage": poll.volts, "soc": 55}
    cells = {"cells_mv": [round(1000 * v) for v in poll.cells_v], "temps": [25, 25.5]}
    return {"garage/bms": battery | cells}


def plain_power(poll):
    return {
        "van/battery/power": round(poll.amps * poll.volts),
        "van/battery/voltage": f"{poll.volts}".replace(".", ","),
        "van/battery/cell_voltages": ",".join(map(str, poll.cells_v)),
    }


HOUSE = {
    "tele/plug/SENSOR": {"ENERGY": {"Voltage": 231, "Current": 0.4, "Power": 90}},
    "zigbee2mqtt/door": {"battery": 91, "voltage": 3005, "temperature": 19, "contact": True},
    "shellies/em/emeter/0/current": 3.1,
    "shellies/em/emeter/0/voltage": 229.0,
    "meter/sensor/current/state": 1.2,
    "meter/sensor/voltage/state": 230.0,
    "bms/old/state": {"schema": 1, "seq": 5, "current_a": 3, "voltage_v": 52.0, "soc_pct": 40},
    "bms/old/venus": {"Dc": {"Power": 5, "Voltage": 52.0, "Current": 0.1}, "Soc": 40},
    "camera/snapshot": "\x00\xff" * 50,
}
LAYOUTS = {
    "esphome": esphome,
    "esphome, prefixed": lambda poll: esphome(poll, "jk-bms_"),
    "batmon-ha": batmon,
    "venus": venus,
    "battery-emulator": battery_emulator,
    "opendtu-onbattery": opendtu,
    "solar-assistant": solar_assistant,
    "statestream": statestream,
    "plain names, JSON": plain_json,
    "plain names, power": plain_power,
}
ON_CHANGE = ("venus", "statestream")


def encoded(value):
    return (value if isinstance(value, str) else json.dumps(value)).encode()


def messages(name, own_polls, layout=None):
    """The values of one poll come a few milliseconds apart."""
    found, last = [], {}
    for poll in own_polls:
        values = (layout or LAYOUTS[name])(poll)
        changed = {t: v for t, v in values.items() if name not in ON_CHANGE or last.get(t) != v}
        for place, (topic, value) in enumerate((changed | (HOUSE if not last else {})).items()):
            found.append(Message(poll.time_s + place / 500, topic, encoded(value)))
        last = values
    return found


def record(path, found):
    with Path(path).open("wb") as stream:
        write_messages(stream, found, 0.0)
    return path
