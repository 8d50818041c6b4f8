"""Simulated publishers of every pace and manner, through `replay` and `init`."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

from gateway.inputs.mqtt.message import Message
from gateway.outputs.home_assistant.entities import entities
from tests.support.layouts import record
from tests.support.packs import read_output, started

START_S = 1.79e9
PACK = '[packs.p]\ncell = "generic-lfp"\ncapacity_ah = 280\nseries = 4\n[packs.p.topics]\n'
PLAIN = 'current = "b/i"\npositive = "discharge"\ncells = "b/v{n}"\n'


def published(times_s, values_at):
    return [
        Message(START_S + time_s, topic, str(value).encode())
        for time_s in times_s
        for topic, value in values_at(time_s).items()
    ]


def replayed(cli, table, messages):
    Path("g.toml").write_text(PACK + table)
    cli("replay", record("t.jsonl", messages), "--config", "g.toml", "--step-s", 10, "-o", "o")
    return read_output("o")


def discharging(time_s):
    cell_v = round(3.29 - time_s / 1e6, 4)
    return {"b/i": round(20 + np.sin(time_s) / 10, 2)} | {f"b/v{n}": cell_v for n in range(1, 5)}


@pytest.mark.parametrize("manner", ["", "hold_s = 15", "on_change = true"])
@pytest.mark.parametrize("period_s", [10, 90, 600])
def test_any_pace_up_to_ten_minutes_is_counted(cli, period_s, manner):
    found = replayed(cli, PLAIN + manner, published(range(0, 10_801, period_s), discharging))
    first, last = found["state"][len(found["state"]) // 3], found["state"][-1]
    hours = (last["time"] - first["time"]) / 3600
    assert last["charge_out_ah"] - first["charge_out_ah"] == pytest.approx(20 * hours, rel=0.01)
    assert {state["quality"] for state in found["state"] if state["time"] > first["time"]} == {"ok"}


def test_a_pace_that_slows_is_followed_and_what_was_missed_is_told(cli):
    times_s = [*range(0, 600, 5), *range(600, 7201, 300)]
    found = replayed(cli, PLAIN, published(times_s, discharging))
    assert found["state"][-1]["charge_out_ah"] == pytest.approx(20 * (7200 - 900) / 3600, rel=0.05)
    assert found["state"][-1]["quality"] == "ok"
    assert found["bus"][-1]["missing"] > 0


def test_a_steady_load_after_a_heavier_one_holds_while_the_voltage_recovers(cli):
    def values(time_s):
        eased_s = max(time_s - 1800, 0)
        cell_v = 3.29 - time_s / 2e6 - (0.04 * np.exp(-eased_s / 600) if eased_s else 0.08)
        current = {0: {"b/i": 100}, 1810: {"b/i": 20}}.get(time_s, {})
        return current | {f"b/v{n}": round(cell_v, 4) for n in range(1, 5)}

    found = replayed(cli, PLAIN + "on_change = true", published(range(0, 9001, 10), values))
    assert found["state"][-1]["charge_out_ah"] == pytest.approx(90, abs=1)
    assert "current_stuck" not in started(found)


def test_a_preset_falls_back_to_the_pack_voltage_and_takes_cells_when_they_come(cli):
    def values(time_s):
        pack = {"my_bat_1/soc/current": -20, "my_bat_1/soc/total_voltage": 13.2 - time_s / 1e4}
        cells = {f"my_bat_1/cell_voltages/{n}": 3.28 + n / 1000 for n in range(1, 5)}
        return pack | (cells if time_s >= 300 else {})

    table = 'preset = "batmon-ha"\ndevice = "my bat-1"'
    found = replayed(cli, table, published(range(0, 400, 2), values))
    before, last = found["state"][25], found["state"][-1]
    assert (before["basis"], before["quality"]) == ("pack_voltage", "ok")
    assert (last["basis"], last["quality"], last["cell_max_v"]) == ("cells", "ok", 3.284)


def esphome(node, cell_v, amps=-5):
    values = {f"cell_voltage_{n}": cell_v for n in range(1, 5)}
    values |= {"current": amps, "total_voltage": 4 * cell_v, "battery_temperature_1": 19}
    return {f"{node}/sensor/{name}/state": value for name, value in values.items()}


def initialised(cli, messages, *flags):
    printed = cli("init", "--log", record("t.jsonl", messages), "-o", "g.toml", *flags).stdout
    return tomllib.loads(Path("g.toml").read_text()), printed


def test_two_bmss_on_the_same_topics_are_named(cli):
    times_s = [n + lag_s for n in range(0, 300, 5) for lag_s in (0, 0.2)]
    messages = published(times_s, lambda time_s: esphome("node", 3.32 if time_s % 1 else 3.29))
    assert "two BMSs seem to share these topics" in initialised(cli, messages)[1]
    assert "two_senders" in started(replayed(cli, 'preset = "esphome"\ndevice = "node"', messages))


def test_the_limits_and_the_bank_that_init_offers_work_when_switched_on(cli):
    initialised(cli, published(range(3), lambda _: esphome("a", 3.3) | esphome("b", 3.31)))
    config = Path("g.toml")
    config.write_text(
        re.sub(r"^# (limits =|\[banks|packs =)", r"\1", config.read_text(), flags=re.M)
    )
    settings = tomllib.loads(config.read_text())
    assert settings["banks"] == {"bank": {"packs": ["a", "b"]}}
    assert settings["packs"]["a"]["limits"] == {"cell_min_v": 2.5, "cell_max_v": 3.65}
    cli("check", "--config", config)


def test_init_writes_the_limits_that_it_is_given(cli):
    found, printed = initialised(
        cli, published([0], lambda _: esphome("a", 3.3)), "--cell-max-v", 3.6
    )
    assert found["packs"]["main"]["limits"] == {"cell_max_v": 3.6}
    assert "datasheet" not in printed


def test_init_does_not_take_the_gateways_own_entities_for_a_battery(cli):
    usual = {"V": 3.3, "A": 5, "W": 66, "%": 60}
    ours = {
        f"ha/sensor/house_{entity['name'].lower().replace(' ', '_')}/state": usual[unit]
        for entity in entities("bms/house", 4, is_bank=False).values()
        if (unit := entity.get("unit_of_measurement")) in usual
    }
    theirs = {
        f"ha/sensor/off_grid_48v_charger_shed_bms_{name}/state": value
        for name, value in (("current", 5), ("voltage", 53), ("soc", 60))
    }
    [pack] = initialised(cli, published(range(3), lambda _: ours | theirs))[0]["packs"].values()
    assert pack["topics"]["current"] == next(iter(theirs))
