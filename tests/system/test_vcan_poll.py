"""`poll` and `run` together on vcan0, against a simulated BMS."""

import os
import subprocess
import sys
import time
from pathlib import Path

import can
import pytest

from tests.support.daemons import daemon
from tests.support.ecu import Ecu, in_background, kona_replies
from tests.support.needs import wait_for
from tests.support.packs import ROOT

PATIENCE_S = 240  # Under emulation everything is slow.
CELLS_V = [round(3.68 + 0.02 * (cell % 3), 2) for cell in range(98)]

pytestmark = [
    pytest.mark.skipif(
        not Path("/sys/class/net/vcan0").exists() and not os.environ.get("REQUIRE_VCAN"),
        reason="needs vcan0",
    ),
    pytest.mark.xdist_group("vcan"),
]


def test_poll_asks_run_only_listens_and_the_cells_reach_the_broker(broker):
    config, said = Path("kona.toml").absolute(), Path("poll.txt")
    config.write_text(
        f'mqtt.url = "{broker.url}"\nweb.enabled = false\nstorage.state_dir = "state"\n'
        'buses.car.channel = "vcan0"\npacks.main.profile = "hyundai-kona"\n'
    )
    subscriber, replies = broker.subscribe(), kona_replies(CELLS_V, current_a=5)
    command = [sys.executable, "-m", "gateway", "poll", "--config", config]

    def has_all_cells():
        return any(cells["voltage_v"] == CELLS_V for cells in subscriber.payloads("cells"))

    with can.Bus("vcan0", "socketcan") as bus, said.open("w") as log:
        ecu = Ecu(bus, replies)
        with (
            in_background(ecu.serve),
            in_background(ecu.make_traffic),
            daemon(config, module="gateway"),
        ):
            wait_for(lambda: subscriber.payloads("state"), PATIENCE_S)
            assert ecu.heard == []
            poll = subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(ROOT)}, stderr=log)
            try:
                wait_for(has_all_cells, PATIENCE_S)
                # Only a bus that has talked for some seconds is taken to sleep when it stops.
                wait_for(lambda: ecu.requests().count(b"\x22\x01\x05") >= 3, PATIENCE_S)
                ecu.awake = False
                wait_for(lambda: subscriber.payloads("state")[-1]["quality"] == "stale", PATIENCE_S)
                wait_for(lambda: "silent" in said.read_text().splitlines()[-1], PATIENCE_S)
                count = len(ecu.heard)
                time.sleep(3)  # Six periods of the most frequent request.
                assert len(ecu.heard) == count
            finally:
                poll.terminate()
            assert poll.wait(PATIENCE_S) == 0
    assert set(ecu.requests()) == set(replies)
    assert {can_id for _, can_id, _ in ecu.heard} == {0x7E4}
