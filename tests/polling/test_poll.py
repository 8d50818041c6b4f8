"""The tester on python-can's virtual bus, and what the command refuses."""

import time
from contextlib import contextmanager
from pathlib import Path

import can
import pytest

from gateway.inputs.can import adapters
from gateway.inputs.can.frame import from_message
from gateway.inputs.can.polling import schedule, tester
from gateway.inputs.config.poll import read_request
from tests.support.ecu import Ecu, in_background, kona_replies
from tests.support.needs import wait_for
from tests.support.packs import pipeline, run

VIRTUAL = '[buses.car]\ninterface = "virtual"\n'


@contextmanager
def polled(monkeypatch, replies, **keys):
    monkeypatch.setattr(schedule, "LISTEN_FIRST_S", 0.0)
    mapping = pipeline("hyundai-kona", **keys).mapping
    asker = tester.Tester(mapping.pack.poll, mapping)
    with can.Bus("car", "virtual") as ours, can.Bus("car", "virtual") as theirs:
        ecu = Ecu(theirs, replies)
        with in_background(ecu.serve), in_background(lambda stopping: asker.serve(ours, stopping)):
            yield ecu


def test_it_sends_only_the_listed_requests_and_a_listener_gets_the_cells(monkeypatch):
    replies, frames = kona_replies(), []
    with can.Bus("car", "virtual") as listener:
        with polled(monkeypatch, replies) as ecu:
            wait_for(lambda: set(ecu.requests()[:-1]) == set(replies))
        while message := listener.recv(0):
            frames.append(from_message(message, message.timestamp, ""))
    assert {(can_id, data) for _, can_id, data in ecu.heard} == {
        (0x7E4, data.ljust(8, b"\0")) for data in (b"\x30", *(b"\x03" + each for each in replies))
    }
    found = run(pipeline("hyundai-kona"), frames)
    assert found["cells"][-1]["voltage_v"].tolist() == [3.7] * 98


@pytest.mark.parametrize("can_id", [0x7E4, 0x7DF])
def test_it_falls_silent_for_another_tester_and_lets_its_reply_alone(monkeypatch, capsys, can_id):
    with polled(monkeypatch, kona_replies()) as ecu:
        wait_for(ecu.requests)
        ecu.send(can_id, b"\x03\x22\x01\x06")
        wait_for(lambda: "another tester is asking" in capsys.readouterr().err)
        wait_for(ecu.bus.queue.empty)
        time.sleep(0.1)
        count = len(ecu.heard)
        ecu.send(0x7EC, bytes.fromhex("101B620106FFFFFF"))
        time.sleep(0.7)
    assert len(ecu.heard) == count


def test_it_stops_when_the_bms_no_longer_answers(monkeypatch, capsys):
    monkeypatch.setattr(schedule, "_GIVE_UP_S", 0.0)
    monkeypatch.setattr(tester, "_REPLY_TIMEOUT_S", 0.05)
    with polled(monkeypatch, {}) as ecu:
        ecu.awake = False
        wait_for(lambda: "asleep" in capsys.readouterr().err)
        wait_for(lambda: len(ecu.heard) >= 3)
        count = len(ecu.heard)
        time.sleep(0.7)
    assert len(ecu.heard) == count


def test_while_parked_it_asks_for_the_current_alone_and_sees_the_car_drive_off(monkeypatch, capsys):
    monkeypatch.setattr(schedule, "PARKED_S", 0.5)
    periods_s = {"220101": 0.4, "220102": 0.2, "220103": 0, "220104": 0, "220105": 0}
    with polled(monkeypatch, kona_replies(), poll={"requests": periods_s}) as ecu:
        wait_for(lambda: "parked" in capsys.readouterr().err)
        count = len(ecu.requests()) + 1
        wait_for(lambda: len(ecu.requests()) >= count + 2)
        assert set(ecu.requests()[count:]) == {b"\x22\x01\x01"}
        ecu.replies = kona_replies(current_a=30)
        wait_for(lambda: b"\x22\x01\x02" in ecu.requests()[count:])


def test_a_link_that_listens_only_is_named(cli, monkeypatch):
    monkeypatch.setattr(adapters, "_link_modes", lambda link: ["LISTEN-ONLY"])
    assert "can0 is listen-only" in cli("poll", "--profile", "hyundai-kona", code=2).stderr


def test_of_all_services_only_three_are_let_through():
    def is_allowed(request):
        try:
            return read_request(request.hex()) == request
        except ValueError:
            return False

    requests = (bytes([service]) + bytes(size) for service in range(256) for size in range(8))
    assert [request.hex() for request in requests if is_allowed(request)] == [
        "0100",
        "2100",
        "220000",
    ]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('poll.requests = { "1101" = 1 }', "service 0x11 is refused"),
        ('poll.requests = { "2E010203" = 1 }', "service 0x2e is refused"),
        ('poll.requests = { "read" = 1 }', "in hex"),
        ('poll.requests = { "220101" = 0.05 }', "over the limit of 10"),
        ("poll.request_id = 0x1DB", "not one ECU's diagnostic identifier"),
        ("poll.request_id = 0x7DF", "not one ECU's diagnostic identifier"),
        ('poll.bus = "van"', "no [buses.van]"),
        (VIRTUAL.replace("car", "van"), "say on which"),
    ],
)
def test_a_config_that_could_do_harm_is_refused(cli, keys, message):
    Path("c.toml").write_text(f'{VIRTUAL}[packs.p]\nprofile = "hyundai-kona"\n{keys}')
    assert message in cli("poll", "--config", "c.toml", "--dry-run", code=2).stderr


def test_it_needs_a_poll_table_and_a_bus_that_may_transmit(cli):
    assert "nothing to ask" in cli("poll", "--profile", "jk-bms", "--dry-run", code=2).stderr
    Path("c.toml").write_text(f'{VIRTUAL}listen_only = true\n[packs.p]\nprofile = "hyundai-kona"')
    assert "0x7e4 22 01 01 every 0.5 s" in cli("poll", "--config", "c.toml", "--dry-run").stdout
    assert "listen_only" in cli("poll", "--config", "c.toml", code=2).stderr
