"""A measured home bank as entities of a real Home Assistant, which `.ci/run` starts.

It restarts that Home Assistant, so it comes last. Run it with `-n0`.
"""

import os
import time
import tomllib
from contextlib import closing
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest

from gateway import analyse
from gateway.inputs.home_assistant.live import REPORTS
from tests.support import household
from tests.support.broker import Subscriber
from tests.support.daemons import daemon, logged
from tests.support.home_assistant import HomeAssistant
from tests.support.needs import wait_for

pytestmark = pytest.mark.skipif("HA_URL" not in os.environ, reason="needs Home Assistant")
PACK = "jk_bms_gateway"
DAYS_OF_MEANS = 5
DAYS_OF_ROWS = 4


@pytest.fixture
def mqtt():
    subscriber = Subscriber(urlsplit(os.environ["MQTT_URL"]).port, f"bms/{PACK}/#")
    yield subscriber
    subscriber.client.loop_stop()


@pytest.fixture
def ha():
    with closing(HomeAssistant()) as client:
        yield client


@pytest.fixture
def days(data, mqtt, ha):
    """The bank's days, which end now, under load on the plateau. The BMS goes on reporting."""
    rows = np.genfromtxt(data / "field/pack_home_lfp/days13.csv.gz", delimiter=",", skip_header=1)
    rows = rows[np.isfinite(rows[:, :11]).all(axis=1), :11]
    is_late = rows[:, 0] > 86_400 * (DAYS_OF_MEANS + DAYS_OF_ROWS)
    rows = rows[: np.argmax(is_late & (rows[:, 1] > 25) & (rows[:, 3] < 3.27)) + 1]
    household.announce(mqtt.client, ha)
    shown = household.as_shown(rows[:, 1:])
    with household.reporting(mqtt.client, shown[-1]):
        rows[:, 0] += time.time() - rows[-1, 0]
        is_purged = rows[:, 0] < 3600 * (time.time() // 3600 - 24 * DAYS_OF_ROWS)
        household.record_means(ha, rows[is_purged, 0], shown[is_purged])
        household.record(ha, rows[~is_purged, 0], shown[~is_purged])
        yield rows


def replayed_soc_pct(rows):
    titles = ",".join(["time_s,current_a,temperature_c", *(f"cell_{n}_v" for n in range(1, 9))])
    np.savetxt("days.csv", rows, "%.3f", ",", header=titles, comments="")
    return analyse("days.csv", capacity_ah=560).state["soc_pct"].iloc[-1]


def test_home_assistant_tells_when_an_entity_was_last_reported(ha, mqtt):
    household.announce(mqtt.client, ha)
    entity = household.entity_id("Battery voltage", "Hall")
    answers = ha.subscribe("render_template", template=REPORTS, variables={"entities": [entity]})
    [(named, reported_s)] = wait_for(lambda: answers)[0]["result"]
    assert named == entity and 0 <= time.time() - reported_s < 1800


def test_a_bank_is_found_learned_and_counted_through_restarts(cli, days, ha, mqtt):
    def catch_ups():
        assert "stopped" not in logged() and "nothing was learned" not in logged()
        return logged().count("Caught up on")

    def next_state():
        before = len(mqtt.payloads("/state"))
        return wait_for(lambda: mqtt.payloads("/state")[before + 2 :], 120)[-1]

    def counted_s(first, last):
        """For how long the steady load would have to run, to give what the totals gained."""
        return 3600 * (last["charge_out_ah"] - first["charge_out_ah"]) / days[-1, 1]

    Path("token").write_text(os.environ["HA_TOKEN"])
    login = "--home-assistant", os.environ["HA_URL"], "--token-file", "token"
    assert "LFP is likely" in cli("init", *login, "--broker", os.environ["MQTT_URL"]).output
    config = Path("gateway.toml").absolute()
    assert list(tomllib.loads(config.read_text())["packs"]) == [PACK]

    with daemon(config, "gateway"):
        wait_for(lambda: catch_ups() == 1, 600)
        first = next_state()
        health = wait_for(lambda: [h for h in mqtt.payloads("/health") if h["capacity_pct"]], 120)
        wait_for(lambda: ha.entities(PACK))
    assert f"Caught up on {np.ptp(days[:, 0]) / 86_400:.0f} days" in logged()
    assert first["charge_out_ah"] < days[-1, 1] * (time.time() - days[-1, 0]) / 3600
    assert health[-1]["capacity_pct"] == pytest.approx(100, abs=15)

    # It was killed. Meanwhile its current is renamed, and its own entities must not be found.
    renamed = {"entity_id": "sensor.jk_bms_current", "new_entity_id": "sensor.cellar_amps"}
    ha.ask("config/entity_registry/update", **renamed)
    cli("init", *login, "-o", "again.toml")
    assert list(tomllib.loads(Path("again.toml").read_text())["packs"]) == [PACK]
    time.sleep(20)
    with daemon(config, "gateway"):
        wait_for(lambda: catch_ups() == 2, 300)
        second = next_state()
        assert counted_s(first, second) == pytest.approx(second["time"] - first["time"], abs=3)
        with household.restarted() as unrecorded_s:
            wait_for(lambda: catch_ups() == 3, 300)
            third = next_state()
    missed_s = third["time"] - second["time"] - counted_s(second, third)
    assert -3 < missed_s < unrecorded_s + 3
    assert third["quality"] == "ok"
    assert np.diff([state["energy_out_kwh"] for state in mqtt.payloads("/state")]).min() >= 0

    expected_pct = replayed_soc_pct(days)
    print(first["soc_pct"], expected_pct, missed_s, unrecorded_s, logged())
    assert first["soc_pct"] == pytest.approx(expected_pct, abs=1)
