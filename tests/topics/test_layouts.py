"""`init`, `check` and `replay` on recordings of simulated programs."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest

from gateway.inputs.mqtt.message import Message
from tests.support import layouts
from tests.support.layouts import CELLS, LAYOUTS, messages, polls, record
from tests.support.packs import CELL, ROOT, read_output, started

PACK = "--cell", CELL, "--capacity-ah", 50


def replayed(cli, found, *logs):
    log = record("replayed.jsonl", found)
    cli("replay", log, *logs, "--config", "g.toml", "--step-s", 5, "-o", "out.jsonl")
    return read_output("out.jsonl")


def initialised(cli, found, *flags):
    cli("init", "--log", record("heard.jsonl", found), "-o", "g.toml", *flags)
    return tomllib.loads(Path("g.toml").read_text())["packs"]


def drawn_kwh(own_polls):
    return sum(-poll.amps * poll.volts for poll in own_polls) * 5 / 3.6e6


@pytest.mark.parametrize("name", LAYOUTS)
def test_init_then_replay_gives_the_soc_with_no_editing(cli, name):
    [pack] = initialised(cli, messages(name, polls()[:25]), *PACK).values()
    assert pack["series"] == CELLS
    assert pack["topics"].get("preset", "plain names") == name.split(",")[0]
    found = replayed(cli, messages(name, polls()))
    last, poll = found["state"][-1], polls()[-1]
    assert last["soc_pct"] == pytest.approx(poll.soc_pct, abs=2)
    assert (last["current_a"], last["quality"]) == (pytest.approx(-poll.amps, abs=0.05), "ok")
    assert last["energy_out_kwh"] == pytest.approx(drawn_kwh(polls()[:-1]), rel=0.03)
    assert (found["bus"][-1]["missing"], found["bus"][-1]["corrupt"]) == (0, 0)
    # The simulated BMS's own SoC is stuck at 55 %, so a right result cannot have come from it.
    assert started(found) == ["bms_disagrees"] * ("power" not in name)


@pytest.mark.parametrize("name", ["esphome", "batmon-ha", "venus", "battery-emulator"])
def test_the_capacity_is_read_where_it_is_published(cli, name):
    [pack] = initialised(cli, messages(name, polls()[:3])).values()
    assert pack["capacity_ah"] == pytest.approx(50, rel=0.03)


def test_every_battery_on_a_broker_gets_a_pack(cli):
    names = [name for name in LAYOUTS if "prefixed" not in name]
    heard = sorted(m for name in names for m in messages(name, polls()[:13]))
    assert len(initialised(cli, heard, *PACK)) == len(names)


def test_a_broker_without_a_battery_is_said_to_have_none(cli):
    heard = [Message(1.7e9, t, layouts.encoded(v)) for t, v in layouts.HOUSE.items()]
    result = cli("init", "--log", record("heard.jsonl", heard), "-o", "g.toml", code=2)
    assert "no battery's current and voltage" in result.stderr


def test_a_plain_shunt_is_told_from_the_houses_meters_and_thermometers(cli):
    def shunt(poll):
        return {"van/shunt/current": poll.amps, "van/shunt/voltage": poll.volts}

    [pack] = initialised(cli, messages("", polls()[:30], shunt), *PACK).values()
    assert pack["topics"] == {
        "current": "van/shunt/current",
        "voltage": "van/shunt/voltage",
        "positive": "charge",
    }


def test_the_voltage_overrules_a_presets_sign(cli):
    heard = messages("batmon-ha", [poll._replace(amps=-poll.amps) for poll in polls()[:60]])
    assert initialised(cli, heard, *PACK)["main"]["topics"]["positive"] == "discharge"


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("esphome", 'device = "jk-bms"'),
        ("batmon-ha", 'device = "shed/daly"'),
        ("venus", f'device = "{layouts.PORTAL}"\ninstance = 512'),
        ("battery-emulator", 'device = "BE"'),
        ("opendtu-onbattery", 'device = "solar"'),
        ("solar-assistant", 'device = "solar_assistant"\ninstance = 1'),
    ],
)
def test_check_shows_the_values_of_a_bare_preset(cli, name, keys):
    pack = f'[packs.p]\ncell = "{CELL}"\ncapacity_ah = 50\nseries = 14\n'
    Path("g.toml").write_text(f'{pack}[packs.p.topics]\npreset = "{name}"\n{keys}')
    log = record("heard.jsonl", messages(name, polls()[:30]))
    found = json.loads(cli("check", "--config", "g.toml", "--log", log, "--json").stdout)
    rows = {row["role"]: row for row in found["packs"]["p"]["signals"]}
    assert (rows["current"]["value"], rows["bms_soc"]["value"]) == (-polls()[29].amps, 55)
    assert rows["cell"]["value"] == pytest.approx(polls()[29].cells_v[0], abs=0.06)
    problems = [text for text in found["packs"]["p"]["problems"] if "BMS says 55 %" not in text]
    assert (problems, found["warnings"]) == ([], [])


@pytest.mark.parametrize("name", ["esphome", "venus"])
def test_a_lost_broker_and_the_burst_after_it_leave_the_band_honest(cli, name):
    life = polls(900)
    initialised(cli, messages(name, life[:25]), *PACK)
    before, after = messages(name, life[:200]), messages(name, life[700:])
    lost_s, back_s = life[200].time_s, life[700].time_s
    retained = [m._replace(time_s=back_s - 2, retained=True) for m in messages(name, life[199:200])]
    backlog = [m._replace(time_s=back_s - 1) for m in messages(name, life[600:700])]
    states = replayed(cli, [*before, Message(lost_s, ""), *retained, *backlog, *after])["state"]
    time_s, soc, sigma = np.array([(s["time"], s["soc_pct"], s["soc_sigma_pct"]) for s in states]).T
    truth = np.interp(time_s, [poll.time_s for poll in life], [poll.soc_pct for poll in life])
    assert (np.abs(soc - truth) < 1.96 * sigma + 0.5).all()
    seen_kwh = drawn_kwh(life[:200] + life[700:])
    assert states[-1]["energy_out_kwh"] == pytest.approx(seen_kwh, rel=0.02)
    assert {s["quality"] for s in states if lost_s + 60 < s["time"] < back_s - 2} == {"stale"}


def test_cells_from_the_bus_and_the_current_from_a_shunt(cli):
    Path("g.toml").write_text(
        f'[packs.p]\nprofile = "jk-bms"\ncell = "{CELL}"\ncapacity_ah = 50\n'
        f'[packs.p.topics]\npreset = "venus"\ndevice = "{layouts.PORTAL}"\ninstance = 512\n'
    )
    lines = []
    for poll in polls():
        millivolts = [round(1000 * v) for v in poll.cells_v] + [0, 0]
        for group in range(4):
            data = np.array(millivolts[4 * group : 4 * group + 4], "<u2").tobytes().hex()
            lines.append(f"({poll.time_s + 0.3:.3f}) can0 18E{group}28F4#{data}")
        # The BMS's own sensor reads nothing.
        status = np.array([round(10 * poll.volts), 4000, 55, 0], "<u2").tobytes().hex()
        lines.append(f"({poll.time_s + 0.3:.3f}) can0 2F4#{status}")
    Path("bus.log").write_text("\n".join(lines))
    last = replayed(cli, messages("venus", polls()), "bus.log")["state"][-1]
    assert (last["current_a"], last["cell_max_v"]) == (-poll.amps, max(poll.cells_v))
    assert (last["soc_pct"], last["quality"]) == (pytest.approx(poll.soc_pct, abs=2), "ok")


@pytest.mark.parametrize(
    "line",
    [
        "{m.time_s:.9f} {m.topic} {text}",
        '{{"tst":"2023-11-14T23:{clock}Z+0100","topic":"{m.topic}","retain":0,"payload":{quoted}}}',
    ],
)
def test_mosquitto_subs_recordings_replay_alike(cli, line):
    found = [m for m in messages("batmon-ha", polls()[:20]) if m.topic.startswith("shed")]
    initialised(cli, found, *PACK)
    ours, lines = replayed(cli, found)["state"], ["cut off in the midd"]
    for m in found:
        minutes, seconds = divmod(m.time_s % 3600, 60)
        text, clock = m.payload.decode(), f"{minutes:02.0f}:{seconds:09.6f}"
        lines.append(line.format(m=m, text=text, clock=clock, quoted=json.dumps(text)))
    Path("sub.log").write_text("\r\n".join(lines), encoding="utf-16")
    cli("replay", "sub.log", "--config", "g.toml", "--step-s", 5, "-o", "theirs.jsonl")
    theirs = read_output("theirs.jsonl")
    assert (theirs["state"], theirs["bus"][-1]["dropped"]) == (ours, {"unreadable_line": 1})


def test_a_stored_recording_replays_and_a_newer_one_is_refused(cli):
    folder = ROOT / "tests/fixtures/topics-1"
    flags = "--config", folder / "gateway.toml", "-o", "out.jsonl"
    cli("replay", folder / "topics.jsonl", *flags)
    state = read_output("out.jsonl")["state"][-1]
    assert (state["current_a"], state["cell_max_v"]) == (4.5, 3.305)
    newer = (folder / "topics.jsonl").read_text().replace('version":1', 'version":2')
    Path("newer.jsonl").write_text(newer)
    assert "Upgrade" in cli("replay", "newer.jsonl", *flags, code=2).stderr


def test_two_recordings_are_refused(cli):
    path = ROOT / "tests/fixtures/topics-1/topics.jsonl"
    assert "one by one" in cli("replay", path, path, "--profile", "jk-bms", code=2).stderr
