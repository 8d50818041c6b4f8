"""A fault in one pack of the real daemon, and what the log says."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.support.daemons import daemon, logged, write_config
from tests.support.needs import wait_for


def states(subscriber, pack):
    return [s for s in subscriber.payloads(f"{pack}/state") if s["quality"] == "ok"]


def restarts(subscriber, pack):
    return [e for e in subscriber.payloads(f"{pack}/events") if e["event"] == "filter_restarted"]


def entries():
    return [json.loads(line) for line in logged().splitlines(keepends=True) if line[-1] == "\n"]


@pytest.mark.parametrize(
    ("method", "waits_s"),
    [
        ("gateway.app.pipelines.Pipeline.advance", [0, 1, 2]),
        ("gateway.app.checkpointer.Checkpointer.write", [0]),
        ("gateway.app.outlet.Outlet.send", [0]),
        ("gateway.outputs.mqtt.publisher.Publisher._packets", [0]),
    ],
)
def test_a_pack_is_rebuilt_from_its_checkpoint_and_the_other_misses_no_step(
    broker, method, waits_s
):
    subscriber = broker.subscribe()
    config = write_config(broker.url, storage="checkpoint_s = 1", packs=("p", "q"))
    with daemon(
        config, "tests.support.faulty_daemon", FAULTY=method, BMS_LOG__FORMAT="json"
    ) as process:
        wait_for(lambda: len(states(subscriber, "p")) >= 8)
        Path("fault").write_text(str(len(waits_s)))
        wait_for(lambda: len(restarts(subscriber, "p")) == len(waits_s))
        back_s = restarts(subscriber, "p")[-1]["time"]
        wait_for(lambda: states(subscriber, "p")[-1]["time"] > back_s + 1)
        process.terminate()
        assert process.wait(30) == 0
    faults = [entry for entry in entries() if "exception" in entry]
    assert [(fault["pack"], fault["in_s"]) for fault in faults] == [("p", s) for s in waits_s]
    assert all("ZeroDivisionError: planted" in fault["exception"] for fault in faults)
    assert logged().count("checkpoint_restored") == len(waits_s)
    assert not restarts(subscriber, "q")
    mended, sound = states(subscriber, "p"), states(subscriber, "q")
    assert np.diff([state["time"] for state in sound]).max() < 0.5
    assert mended[-1]["soc_pct"] == pytest.approx(sound[-1]["soc_pct"], abs=0.5)
    seqs = [state["seq"] for state in mended if "late" not in state]
    assert seqs == sorted(set(seqs))


def test_events_are_logged_by_severity_and_debug_lets_the_libraries_in(broker):
    config = write_config(broker.url, 'username = "me"\npassword = "hunter2"')
    extra = 'limits.cell_max_v = 3.3\n[log]\nlevel = "Debug"\nformat = "json"'
    config.write_text(config.read_text() + extra)
    with daemon(config):
        (alarm,) = wait_for(lambda: [e for e in entries() if e.get("kind") == "voltage_high"])
    assert alarm["level"] == "error"
    assert any("PUBLISH" in entry["message"] for entry in entries() if "logger" in entry)
    assert "hunter2" not in logged()
