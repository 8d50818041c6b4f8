"""On a real SocketCAN interface, vcan0. The recovery test needs root, and uses its own."""

import os
import signal
import socket
import subprocess
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import can
import pytest

from gateway.inputs.can import live
from gateway.inputs.config.bus import Bus
from tests.support.daemons import daemon, write_config
from tests.support.needs import program, wait_for
from tests.support.packs import bms

PATIENCE_S = 240  # Under emulation everything is slow.

pytestmark = [
    pytest.mark.skipif(
        not Path("/sys/class/net/vcan0").exists() and not os.environ.get("REQUIRE_VCAN"),
        reason="needs vcan0",
    ),
    pytest.mark.xdist_group("vcan"),
]


def ip(*arguments):
    subprocess.run([program("ip"), "link", *arguments], check=True)


def test_canplayer_to_mosquitto_and_the_gateway_never_transmits(broker):
    lines = [
        f"({t + 1:.6f}) vcan0 {i:03X}#{d.hex()}\n"
        for t, _, i, d in bms(load=lambda *_: 0.0).frames(8)
    ]
    Path("a.log").write_text("".join(lines))
    subscriber, sent = broker.subscribe(), Path("/sys/class/net/vcan0/statistics/tx_packets")
    before = int(sent.read_text())
    with daemon(write_config(broker.url, bus='channel = "vcan0"'), module="gateway") as process:
        wait_for(lambda: subscriber.payloads("state"), PATIENCE_S)
        subprocess.run([program("canplayer"), "-I", "a.log"], check=True)
        process.terminate()
        assert process.wait(PATIENCE_S) == 0
    wait_for(lambda: "offline" in subscriber.texts("status"))
    assert subscriber.payloads("state")[-1]["soc_pct"] == pytest.approx(70, abs=2)
    assert subscriber.payloads("bus")[-1]["frames"] == int(sent.read_text()) - before == len(lines)


def test_can_fd_and_a_flood_that_overruns_the_queue(monkeypatch):
    monkeypatch.setattr(live, "QUEUE_FRAMES", 100)
    bus = live.LiveBus("vcan0", Bus(), [{"can_id": 0x7, "can_mask": 0x7FF}])
    bus.start()
    wait_for(bus.opened.is_set)
    with can.Bus("vcan0", "socketcan", fd=True) as sender:
        for _ in range(130):
            sender.send(
                can.Message(arbitration_id=7, is_extended_id=False, is_fd=True, data=bytes(64))
            )
    dropped = []
    wait_for(lambda: dropped.append(bus.take_dropped()["queue"]) or sum(dropped) == 30)
    bus.stop()
    assert [len(frame[3]) for frame in bus.drain()] == [64] * 100


@contextmanager
def talking(channel):
    stop = threading.Event()

    def talk():
        for _, _, can_id, data in bms(load=lambda *_: 0.0, current_period_s=0.25).frames(1e6):
            with (
                suppress(OSError),
                socket.socket(socket.AF_CAN, socket.SOCK_RAW, socket.CAN_RAW) as raw,
            ):
                raw.sendto(can_id.to_bytes(4, "little") + b"\x08\0\0\0" + data, (channel,))
            if stop.wait(0.1):
                return

    thread = threading.Thread(target=talk)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root to add and remove an interface")
def test_absent_down_re_created_bus_off_flooded_and_silent(broker):
    subscriber, name = broker.subscribe(), "vcantest"

    def until_event(event, phase):
        def events():
            return sum(
                (e["event"], e["phase"]) == (event, phase) for e in subscriber.payloads("events")
            )

        seen[event, phase] = seen.get((event, phase), 0) + 1
        wait_for(lambda: events() >= seen[event, phase], PATIENCE_S)

    def until_frames_flow():
        def frames():
            return max([0, *(totals["frames"] for totals in subscriber.payloads("bus"))])

        count = len(subscriber.payloads("bus"))
        wait_for(lambda: len(subscriber.payloads("bus")) > count, PATIENCE_S)
        goal = frames() + 10
        wait_for(
            lambda: frames() > goal and subscriber.payloads("state")[-1]["quality"] == "ok",
            PATIENCE_S,
        )

    def create():
        ip("add", name, "up", "type", "vcan")

    seen = {}
    config = write_config(broker.url, bus=f'channel = "{name}"')
    config.write_text(config.read_text().replace("0.2", "1"))
    with daemon(config, module="gateway") as process:
        with talking(name):
            until_event("interface_down", "start")
            create()
            until_event("interface_down", "end")
            until_frames_flow()
            ip("set", name, "down")
            until_event("interface_down", "start")
            ip("set", name, "up")
            until_frames_flow()
            ip("delete", name)
            create()
            until_frames_flow()
            subprocess.run([program("cansend"), name, "20000040#0000000000000000"], check=True)
            until_event("bus_off", "start")
            process.send_signal(signal.SIGSTOP)
            subprocess.run(
                [program("cangen"), name, "-g", "0", "-I", "100", "-L", "8", "-n", "3000", "-i"],
                check=True,
            )
            time.sleep(0.5)
            process.send_signal(signal.SIGCONT)
            wait_for(lambda: subscriber.payloads("bus")[-1]["dropped"].get("kernel"), PATIENCE_S)
            until_frames_flow()
        wait_for(lambda: subscriber.payloads("state")[-1]["quality"] == "stale", PATIENCE_S)
        assert process.poll() is None
    ip("delete", name)
