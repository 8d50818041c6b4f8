"""`poll` and `run` together on vcan0, against a simulated BMS."""

import os
import subprocess
import sys
from pathlib import Path

import can
import pytest

from tests.support.daemons import daemon
from tests.support.ecu import Ecu, in_background, kona_replies
from tests.support.needs import wait_for
from tests.support.packs import ROOT

PATIENCE_S = 400  # Under emulation everything is slow.

pytestmark = [
    pytest.mark.skipif(
        not Path("/sys/class/net/vcan0").exists() and not os.environ.get("REQUIRE_VCAN"),
        reason="needs vcan0",
    ),
    pytest.mark.xdist_group("vcan"),
]


def test_poll_asks_run_only_listens_and_the_cells_reach_the_broker(broker):
    config, said = Path("kona.toml"), Path("poll.txt")
    config.write_text(
        f'mqtt.url = "{broker.url}"\nweb.enabled = false\nstorage.state_dir = "state"\n'
        'buses.car.channel = "vcan0"\npacks.main.profile = "hyundai-kona"\n'
    )
    subscriber, replies = broker.subscribe(), kona_replies(current_a=5)
    command = [sys.executable, "-m", "gateway", "poll", "--config", config]

    def has_all_cells():
        return any(cells["voltage_v"] == [3.7] * 98 for cells in subscriber.payloads("cells"))

    with can.Bus("vcan0", "socketcan") as bus, said.open("w") as log:
        ecu = Ecu(bus, replies)
        with in_background(ecu.serve), daemon(config, module="gateway"):
            wait_for(lambda: subscriber.payloads("state"), PATIENCE_S)
            assert ecu.heard == []
            poll = subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(ROOT)}, stderr=log)
            try:
                wait_for(has_all_cells, PATIENCE_S)
                ecu.awake = False
                wait_for(lambda: "asleep" in said.read_text(), PATIENCE_S)
                count = len(ecu.heard)
                wait_for(lambda: subscriber.payloads("state")[-1]["quality"] == "stale", PATIENCE_S)
                assert len(ecu.heard) == count
            finally:
                poll.terminate()
            assert poll.wait(PATIENCE_S) == 0
    assert set(ecu.requests()) == set(replies)
    assert {can_id for _, can_id, _ in ecu.heard} == {0x7E4}
