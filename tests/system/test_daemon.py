"""Real processes and a real broker."""

import json
import os
import random
import resource
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from gateway.app.demo.broker import free_port
from tests.support.broker import Broker
from tests.support.daemons import daemon, logged, write_config
from tests.support.needs import program, wait_for
from tests.support.packs import ROOT


def live_states(subscriber, pack="p"):
    return [
        s for s in subscriber.payloads(f"{pack}/state") if s["quality"] == "ok" and "late" not in s
    ]


def more_states(subscriber, count):
    goal = len(live_states(subscriber)) + count
    wait_for(lambda: len(live_states(subscriber)) >= goal)


def test_sigterm_ends_cleanly_and_sigkill_leaves_the_last_will_of_every_pack(broker):
    subscriber, config = broker.subscribe(), write_config(broker.url, packs=("p", "q"))
    with daemon(config) as process:
        more_states(subscriber, 3)
        process.terminate()
        assert process.wait(30) == 0
    wait_for(lambda: subscriber.texts("/status").count("offline") == 2)
    assert subscriber.payloads("p/smoothed")
    with daemon(config):
        wait_for(lambda: subscriber.texts("/status").count("online") == 4)
    wait_for(lambda: subscriber.texts("/status").count("offline") == 4)
    newcomer = broker.subscribe()
    wait_for(lambda: len(newcomer.messages) >= 4)
    assert {m.topic for m in newcomer.messages} == {
        f"bms/{p}/{k}" for p in "pq" for k in ("state", "status")
    }
    assert "Traceback" not in logged()


def test_replay_sends_the_broker_what_it_writes(broker, cli):
    subscriber = broker.subscribe()
    cli("simulate", "-o", "a.log", "--duration-s", 70, "--current-period-s", 0.1)
    cli("replay", "a.log", "--profile", "reference", "-o", "out.jsonl", "--broker", broker.url)
    written = [json.loads(line) for line in Path("out.jsonl").read_text().splitlines()]
    wait_for(lambda: len(subscriber.messages) == len(written))
    received = [(m.topic, json.loads(m.payload)) for m in subscriber.messages]
    assert received == [(line["topic"], line["payload"] | {"late": True}) for line in written]
    absent = f"mqtt://127.0.0.1:{free_port()}"
    assert (
        "broker is running"
        in cli("replay", "a.log", "--profile", "reference", "--broker", absent, code=2).stderr
    )


def test_demo_needs_no_broker():
    shown = subprocess.run(
        [sys.executable, "-m", "gateway", "demo", "--duration-s", "4"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "True SoC" in shown.stdout
    assert "Faults caught" in shown.stdout
    assert "Traceback" not in shown.stderr


@pytest.mark.slow
def test_no_gap_in_seq_when_the_broker_is_killed_frozen_and_restarted(tmp_path):
    durable = (
        f"allow_anonymous true\npersistence true\npersistence_location {tmp_path}/broker/\n"
        "autosave_on_changes true\nautosave_interval 1"
    )
    with Broker(tmp_path / "broker", durable) as broker:
        subscriber = broker.subscribe(persistent=True)
        with daemon(
            write_config(broker.url, mqtt="timeout_s = 1", storage="outbox_flush_s = 0.5")
        ) as process:
            more_states(subscriber, 5)
            broker.kill()
            time.sleep(2)
            broker.start()
            more_states(subscriber, 5)
            outages = logged().count("broker unavailable")
            broker.process.send_signal(signal.SIGSTOP)
            wait_for(lambda: logged().count("broker unavailable") > outages)
            time.sleep(1)
            broker.process.send_signal(signal.SIGCONT)
            more_states(subscriber, 5)
            broker.kill()
            time.sleep(1)
            process.terminate()
            assert process.wait(30) == 0
        broker.start()
        with daemon(Path("gateway.toml").absolute()):
            more_states(subscriber, 10)
            for kind in ("state", "cells", "bus"):
                wait_for(
                    lambda kind=kind: (
                        len(seqs := {p["seq"] for p in subscriber.payloads(kind)}) == max(seqs) + 1
                    )
                )
        late = list(dict.fromkeys(s["seq"] for s in subscriber.payloads("state") if s.get("late")))
        assert len(late) > 10
        assert late == sorted(late)
        newcomer = broker.subscribe("bms/p/state")
        assert "late" not in wait_for(lambda: newcomer.payloads("state"))[0]


@pytest.mark.slow
def test_soc_resumes_after_sigkill_at_random_moments(broker):
    """Set KILLS=100 for the long run."""
    subscriber, config = (
        broker.subscribe("bms/p/state"),
        write_config(broker.url, storage="checkpoint_s = 1"),
    )
    began, draw, jumps = time.time(), random.Random(1), []
    for kill in range(int(os.environ.get("KILLS", 5)) + 1):
        before = live_states(subscriber)
        with daemon(config, PACK_BEGAN=str(began)):
            if kill % 4 == 3:
                time.sleep(draw.uniform(0.2, 1.2))  # While it starts.
                continue
            launched = time.time()
            after = wait_for(
                lambda t=launched: [s for s in live_states(subscriber) if s["time"] > t]
            )[0]
            time.sleep(draw.uniform(0.3, 1.5))
        if before:
            used_pct = 100 * 30 * (after["time"] - before[-1]["time"]) / 3600 / 50
            jumps.append(abs(after["soc_pct"] - before[-1]["soc_pct"] + used_pct))
            assert after["seq"] > before[-1]["seq"]
    print(f"largest jump of {len(jumps)}: {max(jumps):.3f} points")
    assert max(jumps) < 0.5
    assert logged().count("checkpoint_restored") >= len(jumps)
    assert not list(Path("state").glob("*damaged*"))


def test_a_full_disk_degrades_storage_and_not_estimation(broker):
    def no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (24_000, 24_000))

    subscriber = broker.subscribe()
    with daemon(write_config(broker.url), before=no_room):
        wait_for(
            lambda: any(e["event"] == "storage_degraded" for e in subscriber.payloads("events"))
        )
        more_states(subscriber, 5)


def test_a_store_that_cannot_be_written_is_reported(broker):
    Path("state/state.sqlite").mkdir(parents=True)  # A folder stands where the file belongs.
    subscriber = broker.subscribe()
    with daemon(write_config(broker.url)):
        event, *_ = wait_for(
            lambda: [e for e in subscriber.payloads("events") if e["event"] == "storage_degraded"]
        )
        assert "state/state.sqlite" in event["text"]
        more_states(subscriber, 5)


def test_readiness_and_a_watchdog_that_stops_with_the_loop(broker):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0notify-{os.getpid()}")
        systemd.settimeout(40)
        with daemon(
            write_config(broker.url), NOTIFY_SOCKET=f"@notify-{os.getpid()}", WATCHDOG_USEC="400000"
        ) as process:
            assert [systemd.recv(99) for _ in range(3)] == [
                b"READY=1",
                b"WATCHDOG=1",
                b"WATCHDOG=1",
            ]
            process.terminate()
            wait_for(lambda: systemd.recv(99) == b"STOPPING=1")


def test_a_fault_outside_the_packs_ends_the_process_rather_than_leaving_it_pinging(broker):
    script = "from gateway.app import cli, daemon; daemon.drain = None; cli.main()"
    assert (
        subprocess.run(
            [sys.executable, "-c", script, "run", "--config", write_config(broker.url)],
            capture_output=True,
            timeout=60,
        ).returncode
        == 1
    )


@pytest.mark.parametrize(("with_adapter", "most"), [(False, 20), (True, 25)])
def test_the_unit_verifies_and_is_hardened(with_adapter, most):
    if with_adapter:
        shutil.copytree(ROOT / "systemd/bms-gateway.service.d", "bms-gateway.service.d")
    unit = Path("bms-gateway.service").absolute()
    unit.write_text(
        (ROOT / "systemd/bms-gateway.service")
        .read_text()
        .replace("/opt/bms-gateway/bin", str(Path(sys.executable).parent))
    )
    verified = subprocess.run(
        [program("systemd-analyze"), "verify", unit], capture_output=True, text=True
    )
    assert (verified.returncode, "bms-gateway" in verified.stderr) == (0, False)
    subprocess.run(
        [program("systemd-analyze"), "security", "--offline=true", f"--threshold={most}", unit],
        check=True,
    )


def test_home_assistant_discovery_is_sent_again_when_it_comes_back(broker):
    subscriber = broker.subscribe()
    with daemon(write_config(broker.url, mqtt="home_assistant = true")):
        wait_for(
            lambda: any(
                "cell_6_soc_pct" in config["components"]
                for config in subscriber.payloads("/config")
            )
        )
        count = len(subscriber.payloads("/config"))
        subscriber.client.publish("homeassistant/status", "online")
        wait_for(lambda: len(subscriber.payloads("/config")) > count)


@pytest.mark.parametrize("fault", ["damaged", "emptied", "all lost", "disk full"])
def test_seq_is_never_used_twice(broker, fault):
    def no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))

    subscriber, config = broker.subscribe(), write_config(broker.url)
    for run in range(3 if fault == "disk full" else 2):
        with daemon(config, before=no_room if run and fault == "disk full" else None) as process:
            more_states(subscriber, 2)
            process.terminate()
            assert process.wait(30) == 0
        wait_for(lambda run=run: subscriber.texts("status").count("offline") > run)
        pattern = {"all lost": "**/*", "disk full": "none"}.get(fault, "*.sqlite")
        for path in filter(Path.is_file, Path("state").glob(pattern)):
            path.write_bytes(b"rubbish" * 999 * (fault == "damaged"))
    seqs = [state["seq"] for state in subscriber.payloads("state")]
    assert seqs == sorted(set(seqs))


def test_a_metered_link_sends_few_and_leaves_no_gap(broker):
    subscriber, config = broker.subscribe(), write_config(broker.url, mqtt="metered = true")
    for run in range(2):
        with daemon(config) as process:
            more_states(subscriber, 1)
            time.sleep(1.5)
            process.terminate()
            assert process.wait(30) == 0
        wait_for(lambda run=run: subscriber.texts("status").count("offline") > run)
    seqs = [state["seq"] for state in subscriber.payloads("state")]
    assert seqs == list(range(len(seqs)))
    assert 4 <= len(seqs) <= 8


def test_the_log_warns_of_an_active_adapter_and_a_set_aside_message_is_an_event(broker):
    adapter, port = os.openpty()
    bus = f'interface = "slcan"\nchannel = "{os.ttyname(port)}"\noptions.sleep_after_open = 0'
    config = write_config(broker.url, "max_message_kb = 1", storage="outbox_flush_s = 0.1", bus=bus)
    config.write_text(config.read_text() + "cells = { count = 96, optional = false }")
    subscriber = broker.subscribe()
    with daemon(config, module="gateway"):
        wait_for(lambda: "buses.can0 is open active" in logged())
        wait_for(lambda: "message_set_aside" in [e["event"] for e in subscriber.payloads("events")])
    os.close(adapter)
    os.close(port)
