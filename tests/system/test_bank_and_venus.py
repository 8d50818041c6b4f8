"""A bank and the topic for Venus OS, from the real daemon through a real broker."""

import math
import signal
import time
from itertools import pairwise
from pathlib import Path

import pytest

from gateway.outputs import venus
from tests.support.daemons import daemon, write_config
from tests.support.needs import wait_for
from tests.support.reports import report

PATIENCE_S = 90


@pytest.mark.slow
def test_a_bank_is_published_and_its_totals_and_numbers_survive_a_kill(broker):
    config = write_config(broker.url, "home_assistant = true\nvenus = true", packs=("a", "b"))
    # The two hear the same frames, each as if on a bus of its own.
    twin = 'buses = ["twin"]\n[buses.twin]\ninterface = "virtual"\nchannel = "can0"\n'
    silent = '[packs.c]\nprofile = "jk-bms"\ncapacity_ah = 50\n'
    banks = '[banks.both]\npacks = ["a", "b"]\n[banks.all]\npacks = ["a", "b", "c"]\n'
    config.write_text(config.read_text() + twin + silent + banks)
    heard, began = broker.subscribe(), str(time.time())

    def states():
        return heard.payloads("both/state")

    with daemon(config, PACK_BEGAN=began):
        wait_for(lambda: states() and states()[-1]["energy_out_kwh"] > 0.0005, PATIENCE_S)
        wait_for(lambda: "pack_silent" in str(heard.payloads("all/events")), PATIENCE_S)
    wait_for(lambda: heard.texts("both/status")[-1] == "offline")
    before_kwh = states()[-1]["energy_out_kwh"]
    with daemon(config, PACK_BEGAN=began) as process:
        wait_for(lambda: states()[-1]["energy_out_kwh"] > before_kwh + 0.0005, PATIENCE_S)
        process.send_signal(signal.SIGTERM)
        assert process.wait(30) == 0
    wait_for(lambda: heard.texts("both/status")[-1] == "offline")

    for earlier, later in pairwise(each for each in states() if "late" not in each):
        assert earlier["seq"] < later["seq"]
        assert earlier["energy_out_kwh"] <= later["energy_out_kwh"]
    bank, pack = states()[-1], heard.payloads("a/state")[-1]
    assert bank["soc_pct"] == pytest.approx(pack["soc_pct"], abs=0.1)
    assert bank["capacity_ah"] == pytest.approx(2 * pack["capacity_ah"], rel=0.01)
    assert bank["energy_out_kwh"] <= 2.2 * pack["energy_out_kwh"]
    assert heard.payloads("all/state")[-1]["packs"]["c"] == "stale"
    assert {each["device"]["name"] for each in heard.payloads("/config")} >= {"a", "both", "all"}
    assert heard.payloads("both/venus")[-1]["Dc"]["Current"] < -40
    assert heard.payloads("c/venus") == []


def test_venus_gets_no_backlog_and_nothing_retained(broker):
    config = write_config(broker.url, "venus = true")
    heard = broker.subscribe("bms/#")
    with daemon(config) as process:
        wait_for(lambda: heard.payloads("p/venus"), PATIENCE_S)
        broker.kill()
        time.sleep(3)
        process.send_signal(signal.SIGSTOP)  # Or its backlog might be through before we listen.
        broker.start()
        heard = broker.subscribe("bms/#")
        process.send_signal(signal.SIGCONT)
        wait_for(lambda: sum("late" in s for s in heard.payloads("p/state")) > 5, PATIENCE_S)

        def has_no_more_than_live_states():
            """Each goes just before its state, so a backlog would be an excess for good."""
            live = sum("late" not in state for state in heard.payloads("p/state"))
            return live >= 10 and 0 < len(heard.payloads("p/venus")) <= live

        wait_for(has_no_more_than_live_states)
        messages = [m for m in list(heard.messages) if m.topic.endswith("venus")]
        assert {message.qos for message in messages} == {0}
    later = broker.subscribe("bms/#")
    wait_for(lambda: later.payloads("state"))
    assert later.payloads("venus") == []


def test_a_replay_sends_nothing_to_venus(cli, broker):
    heard = broker.subscribe()
    cli("simulate", "-o", "a.log", "--duration-s", 5)
    cli(
        "replay",
        "a.log",
        "--config",
        write_config(broker.url, "venus = true"),
        "--broker",
        broker.url,
    )
    wait_for(lambda: heard.payloads("state"))
    assert heard.payloads("venus") == []


def test_the_payload_has_only_keys_that_the_driver_knows_and_none_that_controls():
    figures = {"soc_pct": 75.0, "voltage_v": 52.0, "current_a": 10.0, "power_w": 520.0}
    state = report("state", 0, **figures, capacity_ah=200.0, temperature_c=math.nan).payload
    assert venus.payload(state) == {
        "Dc": {"Power": -520, "Voltage": 52, "Current": -10},
        "Soc": 75,
        "InstalledCapacity": 200,
        "Capacity": 150,
        "ConsumedAmphours": 50,
    }
    assert venus.payload(state | {"quality": "stale"}) is None
    assert venus.payload(state | {"current_a": math.nan}) is None


@pytest.mark.parametrize(
    ("mqtt", "step_s", "said"), [("metered = true", 1, "metered off"), ("", 60, "step_s to 20")]
)
def test_a_config_that_would_starve_the_driver_is_refused(cli, mqtt, step_s, said):
    pack = f'[packs.p]\nprofile = "reference"\nestimator = {{ step_s = {step_s} }}'
    Path("c.toml").write_text(f"[mqtt]\nvenus = true\n{mqtt}\n{pack}")
    assert said in cli("check", "--config", "c.toml", code=2).stderr
