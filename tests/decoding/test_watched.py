"""What a BMS says of its extremes, its limits and its alarms reaches the owner."""

import json
import math
import struct

import pytest

from gateway.inputs.can.frame import EXTENDED
from gateway.inputs.mqtt.message import Message
from gateway.outputs import venus
from tests.support.packs import pipeline, run, started, words

LFP = {"cell": "generic-lfp", "limits": {"cell_min_v": 2.5, "cell_max_v": 3.65}}


def on_bus(profile, frames_at, seconds=40):
    frames = [
        (second + order / 1000, "can0", can_id, data)
        for second in range(seconds)
        for order, (can_id, data) in enumerate(frames_at(second).items())
    ]
    return run(pipeline(profile, **LFP), frames)


def texts(found):
    return {e["event"]: e["text"] for e in found.get("events", []) if e["phase"] == "start"}


def jk(cells_mv, lowest_mv=3290, hottest_c=25, alarms=0):
    padded = [*cells_mv, *[0] * (-len(cells_mv) % 4)]
    frames = {
        0x2F4: words(round(sum(cells_mv) / 100), 4000, 50, 0),
        0x4F4: struct.pack("<HBHBH", 3300, 1, lowest_mv, 1, 0),
        0x5F4: bytes([hottest_c + 50, 1, 75, 2, 75, 0, 0, 0]),
    }
    for number in range(len(padded) // 4):
        frames[EXTENDED | 0x18E028F4 + (number << 16)] = words(*padded[4 * number :][:4])
    return frames | ({0x7F4: alarms.to_bytes(8, "little")} if alarms else {})


@pytest.mark.parametrize(
    ("cells_mv", "lowest_mv", "named"),
    [
        ([3295] * 6 + [0] + [3295] * 9, 3290, "Cell 7 is at 0 V"),
        ([3295] * 14 + [400], 3290, "Cell 15 is at 0.4 V"),
        ([3295] * 15 + [0], 0, "The BMS's lowest cell is at 0 V"),
    ],
    ids=["among the others", "last, not quite flat", "last, and told by the BMS"],
)
def test_a_dead_cell_is_no_empty_slot(cells_mv, lowest_mv, named):
    found = on_bus("jk-bms", lambda second: jk(cells_mv, lowest_mv))
    assert texts(found)["voltage_low"].startswith(named)


def test_an_empty_slot_is_no_dead_cell():
    found = on_bus("jk-bms", lambda second: jk([3295] * 15))
    assert started(found) == []
    assert len(found["cells"][-1]["voltage_v"]) == 15


def test_an_alarm_frame_that_is_sent_only_while_it_holds():
    def frames(second):
        is_hot = 10 < second < 30
        return jk([3295] * 16, hottest_c=72 if is_hot else 25, alarms=is_hot << 14)

    found = on_bus("jk-bms", frames, 140)
    assert texts(found) == {
        "temperature_high": "The BMS's hottest sensor is at 72 °C, above the limit of 55 °C.",
        "bms_alarm": "The BMS reports: high temperature.",
    }
    assert found["state"][-1]["active_events"] == []
    assert found["bus"][-1]["missing"] == 0


def inverter(profile, extremes, **more):
    current_da = 300 if profile == "deye" else -300
    frames = {0x351: words(532, 250, 200, 450), 0x356: words(4950, current_da, 250, 0)}
    return frames | {0x361 if profile == "deye" else 0x373: words(*extremes)}


@pytest.mark.parametrize(
    ("profile", "extremes", "alarm", "said"),
    [
        ("pylontech", (2200, 3310, 298, 345), {0x359: words(0x0008, 0, 1, 0)}, "over temperature"),
        ("victron", (2200, 3310, 298, 345), {0x35A: bytes([0x6A, *[0xAA] * 7])}, "too hot"),
        ("deye", (3310, 2200, 720, 250), {0x359: words(0x0100, 0, 0, 0)}, "too hot to discharge"),
    ],
)
def test_the_inverter_protocols(profile, extremes, alarm, said):
    found = texts(on_bus(profile, lambda second: inverter(profile, extremes) | alarm))
    assert "2.2 V" in found["voltage_low"]
    assert "hottest sensor is at 7" in found["temperature_high"]
    assert found["bms_alarm"] == f"The BMS reports: {said}."
    assert (
        found["current_high"] == "The discharge current is 30 A, against the BMS's limit of 20 A."
    )


def test_extremes_that_are_only_fillers_raise_nothing():
    found = on_bus("pylontech", lambda second: inverter("pylontech", (0, 0, 0, 0)))
    assert started(found) == ["current_high"]


def on_topics(table, values_at, seconds=60):
    pack, found = pipeline(None, series=4, topics=table, **LFP), {}
    for second in range(seconds):
        pack.hear([Message(second, t, str(v).encode()) for t, v in values_at(second).items()])
        for report in pack.advance(second + 0.9):
            found.setdefault(report.kind, []).append(report.payload)
    return found


@pytest.mark.parametrize("roles", [{}, {"current": "N/x/battery/1/Dc/0/Current#value"}])
def test_a_preset_watches_what_its_table_does_not_name(roles):
    if roles:
        roles = roles | {"cells": "N/x/battery/1/Voltages/Cell{n}#value"}

    def values(second):
        paths = {f"Voltages/Cell{n}": 3.3 for n in range(1, 5)} | {"Dc/0/Current": 8 + second % 2}
        if not second:
            paths |= {"System/MinCellTemperature": -4, "System/Temperature2": 70}
            paths |= {"Info/MaxChargeCurrent": 0, "Alarms/LowChargeTemperature": 2}
        paths |= {"Dc/0/Temperature": 20, "Alarms/LowVoltage": 0}
        return {f"N/x/battery/1/{path}": json.dumps({"value": v}) for path, v in paths.items()}

    found = texts(on_topics({"preset": "venus", "device": "x", "instance": 1} | roles, values))
    assert found.keys() == {"temperature_high", "charging_cold", "current_high", "bms_alarm"}
    assert found["bms_alarm"] == "The BMS reports: low charge temperature."


def test_venus_gets_no_voltage_that_is_inferred_and_no_temperature_that_is_old():
    table = {"current": "i", "positive": "charge", "cells": "v{n}", "temperatures": "t"}

    def values(second):
        cells = {f"v{n}": 3.3 for n in range(1, 5 if second < 150 else 4)}
        return {"i": -2 - second % 2} | cells | ({"t": 20} if second < 20 else {})

    states = {round(state["time"]): state for state in on_topics(table, values, 200)["state"]}
    early, later, last = (next(s for t, s in states.items() if t >= at) for at in (15, 120, 195))
    assert venus.payload(early)["Dc"].keys() == {"Power", "Voltage", "Current", "Temperature"}
    assert venus.payload(later)["Dc"].keys() == {"Power", "Voltage", "Current"}
    assert math.isfinite(later["temperature_c"] + last["voltage_v"])
    assert venus.payload(last) is None
