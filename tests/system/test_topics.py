"""Packs on MQTT, with a real broker and the real daemon. The publishers are simulated."""

import json
import threading
import time
import tomllib
from pathlib import Path

import numpy as np
import pytest

from gateway.inputs.cell_file import load_cell
from gateway.inputs.config.topics import Keepalive
from gateway.inputs.mqtt.live import LiveTopics
from gateway.lab.simulation.pack import Defects, SimulatedPack
from gateway.outputs.config import Mqtt
from gateway.outputs.mqtt.connection import Connection
from tests.support import layouts
from tests.support.broker import Broker
from tests.support.daemons import daemon, logged
from tests.support.needs import wait_for
from tests.support.packs import CELL, read_output

PERIOD_S, PATIENCE_S = 0.7, 90
RETAINED = "esphome", "opendtu-onbattery", "statestream"
PACK = "--cell", CELL, "--capacity-ah", layouts.CAPACITY_AH


class Programs(threading.Thread):
    """They publish one pack in real time, and send what piled up once the broker is back."""

    def __init__(self, broker, names, mean_a=15):
        super().__init__(daemon=True)
        self.polls, self._names, self._mean_a = [], names, mean_a
        self._link, self._stopping = broker.subscribe("R/#"), threading.Event()

    def run(self):
        cell = load_cell(CELL, layouts.CAPACITY_AH)
        pack = SimulatedPack(cell, layouts.CELLS, 0.7, 1, Defects())
        client, last, asked, then_s = self._link.client, {}, 0, time.time()
        while not self._stopping.wait(PERIOD_S):
            now_s, amps = time.time(), self._mean_a + 10.0 * (-1) ** (len(self.polls) // 2)
            pack.advance(0, now_s - then_s, -self.polls[-1].amps if self.polls else 0)
            cells_v, then_s = pack.voltage_v(amps).round(3).tolist(), now_s
            self.polls.append(layouts.Poll(now_s, -amps, cells_v, 100 * pack.pack_soc()))
            keepalives = self._link.texts("/keepalive")
            if "" in keepalives[asked:]:
                last.pop("venus", None)
            asked = len(keepalives)
            for name in self._names:
                # Battery-Emulator's cells are due at a whole minute.
                values = layouts.LAYOUTS[name](self.polls[-1]._replace(time_s=0))
                for topic, value in values.items():
                    is_news = (
                        name not in layouts.ON_CHANGE or last.get(name, {}).get(topic) != value
                    )
                    is_asked = name != "venus" or asked
                    if (is_news and is_asked) or topic.endswith("/Serial"):
                        client.publish(topic, layouts.encoded(value), 1, name in RETAINED)
                last[name] = values
            for topic, value in layouts.HOUSE.items():
                client.publish(topic, layouts.encoded(value), retain=True)

    def soc_pct(self, time_s):
        return np.interp(time_s, *np.array([(p.time_s, p.soc_pct) for p in self.polls]).T)

    def drawn_kwh(self, from_s, until_s):
        time_s, power_w = np.array([(p.time_s, -p.amps * p.volts) for p in self.polls]).T
        return power_w[:-1] @ np.diff(time_s.clip(from_s, until_s)) / 3.6e6

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self.join()


def initialised(cli, broker, monkeypatch):
    monkeypatch.setenv("BMS_WEB__ENABLED", "false")
    cli("init", "--broker", broker.url, "--listen-s", 6, *PACK, "-o", "gateway.toml")
    config = Path("gateway.toml").absolute()
    return config, tomllib.loads(config.read_text())["packs"]


def test_init_then_run_gives_the_soc_of_every_layout(cli, broker, monkeypatch):
    names = [name for name in layouts.LAYOUTS if "prefixed" not in name]
    with Programs(broker, names) as programs:
        config, packs = initialised(cli, broker, monkeypatch)
        presets = [pack["topics"].get("preset", "plain names") for pack in packs.values()]
        assert sorted(presets) == sorted(name.split(",")[0] for name in names)
        heard = broker.subscribe("bms/+/state")
        with daemon(config, "gateway"):
            for name in packs:
                wait_for(lambda: len(heard.payloads(f"/{name}/state")) > 8, PATIENCE_S)  # noqa: B023
    for name in packs:
        state = heard.payloads(f"/{name}/state")[8]
        assert state["soc_pct"] == pytest.approx(programs.soc_pct(state["time"]), abs=2), name
        assert (state["quality"], round(state["current_a"])) in {("ok", 5), ("ok", 25)}, name
    assert "can0" not in logged()


@pytest.mark.slow
def test_a_killed_broker_leaves_the_band_honest_and_no_charge_doubled(cli, broker, monkeypatch):
    with Programs(broker, ["esphome", "venus"], mean_a=100) as programs:
        config, packs = initialised(cli, broker, monkeypatch)
        # A broker of its own keeps the gateway's messages, in order, through the outage.
        with Broker(Path("ours").absolute()) as ours:
            table = f'broker = "{broker.url}"\npreset ='
            text = config.read_text().replace(broker.url, ours.url)
            config.write_text(text.replace("preset =", table))
            heard = ours.subscribe("bms/#")

            def wait_for_states(count, quality, since_s):
                def enough(name):
                    states = heard.payloads(f"/{name}/state")
                    return sum(s["time"] > since_s and s["quality"] == quality for s in states)

                wait_for(lambda: min(map(enough, packs)) >= count, PATIENCE_S)

            with daemon(config, "gateway"):
                wait_for_states(6, "ok", 0)
                broker.kill()
                wait_for_states(1, "stale", lost_s := time.time())
                broker.start()
                wait_for_states(6, "ok", time.time())
    for name in packs:
        states = heard.payloads(f"/{name}/state")
        for state in (state for state in states if state["soc_pct"] is not None):
            error = state["soc_pct"] - programs.soc_pct(state["time"])
            assert abs(error) < 1.96 * state["soc_sigma_pct"]
        first, last = states[2], states[-1]
        counted_kwh = last["energy_out_kwh"] - first["energy_out_kwh"]
        assert counted_kwh < programs.drawn_kwh(first["time"], last["time"])
        assert counted_kwh > 0.9 * programs.drawn_kwh(first["time"], lost_s)
        events = [(e["event"], e["phase"]) for e in heard.payloads(f"/{name}/events")]
        assert ("interface_down", "start") in events


def test_check_shows_live_values_and_its_recording_replays(cli, broker, monkeypatch):
    with Programs(broker, ["venus"]) as programs:
        initialised(cli, broker, monkeypatch)
        flags = "--listen-s", 4, "--record", "topics.jsonl", "--json"
        shown = json.loads(cli("check", "--config", "gateway.toml", *flags).stdout)["packs"]["main"]
    values = {row["role"]: row["value"] for row in shown["signals"]}
    assert (shown["cells_seen"], values["current"] in (5, 25)) == (layouts.CELLS, True)
    cli("replay", "topics.jsonl", "--config", "gateway.toml", "-o", "out.jsonl")
    state = read_output("out.jsonl")["state"][-1]
    assert state["soc_pct"] == pytest.approx(programs.soc_pct(state["time"]), abs=2)


def test_a_broker_that_is_off_or_refuses_the_login_is_named(cli, tmp_path):
    with Broker(tmp_path / "closed", "allow_anonymous false") as broker:
        refused = cli("init", "--broker", broker.url, "-o", "g.toml", code=2)
    assert "refused the login" in refused.stderr
    assert "is running" in cli("init", "--broker", broker.url, "-o", "g.toml", code=2).stderr


def test_a_source_is_asked_for_every_value_again(broker, monkeypatch):
    monkeypatch.setattr("gateway.inputs.mqtt.live._KEEPALIVE_S", 0.5)
    link, heard = broker.subscribe("R/#"), []
    link.client.publish("ha/current", "0", 1, retain=True).wait_for_publish()
    source = LiveTopics(Connection(Mqtt(url=broker.url)), ["ha/current"])
    source.keep_alive(Keepalive(topic="R/gx/keepalive", payload="quietly"))
    source.start()
    wait_for(lambda: "quietly" in link.texts("/keepalive"))
    source.ask_for_every_value()
    wait_for(lambda: heard.extend(source.drain()) or len(heard) == 2)
    wait_for(lambda: link.texts("/keepalive").count("") == 2)
    source.stop()
    assert [message.retained for message in heard] == [True, True]
