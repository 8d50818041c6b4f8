"""The real daemon under kills, a stalled disk and a burst of clients."""

import resource
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from gateway.app.demo.broker import free_port
from tests.support.daemons import daemon, logged, write_config
from tests.support.needs import program, wait_for
from tests.support.packs import ROOT


@pytest.mark.slow
def test_kills_beside_a_reader_damage_nothing_lower_no_total_and_reuse_no_seq():
    program("mosquitto")
    command = [sys.executable, "-m", "benchmarks.kills", "20"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
def test_no_energy_total_falls_at_a_kill_or_with_the_loss_of_the_store(broker):
    def totals():
        return [state["energy_out_kwh"] for state in subscriber.payloads("state")]

    subscriber, config = broker.subscribe(), write_config(broker.url)
    for run in range(3):
        before = max(totals(), default=0)
        with daemon(config, PACK_BEGAN=str(time.time() - 5)):
            wait_for(lambda before=before: max(totals(), default=0) > before)
        if run == 1:
            Path("state/state.sqlite").write_bytes(b"rubbish" * 999)
    assert totals() == sorted(totals())


def test_a_stalled_disk_is_reported_queues_no_checkpoints_and_stops_no_message(broker):
    subscriber = broker.subscribe()
    config = write_config(broker.url, storage="checkpoint_s = 1")
    stalling = {"FAULTY": "gateway.app.checkpointer.Checkpointer.write", "STALLS": "1"}
    with daemon(config, "tests.support.faulty_daemon", BMS_LOG__LEVEL="debug", **stalling):
        wait_for(lambda: subscriber.payloads("state"))
        Path("fault").write_text("1")
        wait_for(lambda: any("does not answer" in text for text in subscriber.texts("events")))
        taken, sent = logged().count("checkpoint taken"), len(subscriber.payloads("state"))
        wait_for(lambda: len(subscriber.payloads("state")) > sent + 12)
        assert logged().count("checkpoint taken") == taken
        Path("fault").unlink()
        wait_for(lambda: logged().count("checkpoint taken") > taken)


def test_a_burst_of_idle_clients_leaves_descriptors_for_the_state(broker):
    def few_descriptors():
        resource.setrlimit(resource.RLIMIT_NOFILE, (300, 300))

    port, subscriber = free_port(), broker.subscribe()
    config = write_config(broker.url, web=f"port = {port}", storage="checkpoint_s = 1")
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with daemon(config, before=few_descriptors) as process, ExitStack() as clients:
        wait_for(lambda: subscriber.payloads("state"))
        process.send_signal(signal.SIGSTOP)  # So that they all wait at once.
        for _ in range(1200):
            last = clients.enter_context(socket.create_connection(("127.0.0.1", port), 30))
        process.send_signal(signal.SIGCONT)
        last.sendall(b"GET / HTTP/1.0\r\n\r\n")
        assert last.recv(99).split()[1] == b"200"
        saved_ns = Path("state/state.sqlite").stat().st_mtime_ns
        wait_for(lambda: Path("state/state.sqlite").stat().st_mtime_ns > saved_ns)
    assert "open files" not in logged()
    assert "storage_degraded" not in logged()
