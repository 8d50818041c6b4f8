"""Brokers that refuse, limit or cannot do what the gateway would like, on Mosquitto."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from gateway.app import forwarding
from gateway.core.values.outbox import MEMORY_BYTES, Message
from gateway.outputs.config import Mqtt
from gateway.outputs.mqtt.backlog import Backlog
from gateway.outputs.mqtt.connection import Connection
from gateway.outputs.mqtt.session import open_session
from gateway.store.outbox import Outbox
from tests.support.broker import Broker
from tests.support.daemons import daemon, logged, write_config
from tests.support.needs import wait_for
from tests.support.refusing import GuardedBroker, drain


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_a_backlog_arrives_whole_through_a_broker_that_refuses_and_limits(tmp_path, protocol):
    """`python -m benchmarks.refusals` does the same at the default pace."""
    settings = {"protocol": protocol, "backlog_rate_hz": 1600, "timeout_s": 1}
    outcome = asyncio.run(drain(tmp_path, 2000, 500, **settings))
    assert outcome["over the limit"] > 0
    assert (outcome["missing"], outcome["left in the outbox"]) == (0, 0)


def test_the_default_pace_stays_under_a_hundred_a_second(tmp_path):
    assert not any(asyncio.run(drain(tmp_path, 160, 100)).values())


def test_a_forbidden_topic_is_named_holds_up_no_other_and_arrives_once_allowed(tmp_path):
    with GuardedBroker(tmp_path / "broker", "bms/p/state", "bms/p/events") as broker:
        subscriber = broker.subscribe()
        config = write_config(broker.url, 'protocol = "5"\nhome_assistant = true')
        config.write_text(config.read_text() + "cells_interval_s = 0.2")
        with daemon(config):
            events = subscriber.payloads
            (event,) = wait_for(
                lambda: [e for e in events("events") if e["event"] == "publish_refused"]
            )
            wait_for(lambda: len(subscriber.payloads("state")) > 5)
            states = subscriber.payloads("state")
            assert not subscriber.payloads("cells")
            broker.allow("#")
            wait_for(lambda: subscriber.texts("status") == ["online"])
            wait_for(lambda: subscriber.payloads("/config"))
            wait_for(lambda: {c["seq"] for c in subscriber.payloads("cells")} >= set(range(10)))
    assert "(Not authorized)" in event["text"]
    assert "access list" in event["text"]
    assert logged().count("] the broker refuses bms/p/cells") == 1
    assert [(s["seq"], "late" in s) for s in states] == [(n, False) for n in range(len(states))]


def test_a_replay_that_the_broker_refuses_fails_with_the_reason(tmp_path, cli, monkeypatch):
    monkeypatch.setattr(forwarding, "_PATIENCE_S", 0.5)
    monkeypatch.setenv("BMS_MQTT__PROTOCOL", "5")
    cli("simulate", "-o", "a.log", "--duration-s", 5)
    with GuardedBroker(tmp_path / "broker", "nothing") as broker:
        failed = cli("replay", "a.log", "--profile", "reference", "--broker", broker.url, code=2)
    assert "access list" in failed.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    "limits", ["retain_available false", "max_qos 0", "retain_available false\nmax_qos 0"]
)
def test_a_broker_without_retain_or_qos_1_gets_the_messages_and_the_last_will(tmp_path, limits):
    with Broker(tmp_path / "broker", f"allow_anonymous true\n{limits}") as broker:
        subscriber = broker.subscribe()
        with daemon(write_config(broker.url, 'protocol = "5"')):
            wait_for(lambda: len(subscriber.payloads("state")) > 2)
        wait_for(lambda: subscriber.texts("status") == ["online", "offline"])
    assert "broker unavailable" not in logged()
    assert ("QoS 0" in logged(), "retains no" in logged()) == ("qos" in limits, "retain" in limits)


def test_the_brokers_keep_alive_replaces_ours(tmp_path):
    async def keep_alive_s(url):
        async with open_session(Connection(Mqtt(url=url, protocol="5")), "p", "s") as session:
            return session.client._client.keepalive

    with Broker(tmp_path / "broker", "allow_anonymous true\nmax_keepalive 10") as broker:
        assert asyncio.run(keep_alive_s(broker.url)) == 10


def test_what_waits_for_a_stalled_disk_is_bounded_and_the_rest_counted():
    mended, outbox = threading.Event(), Outbox("p", None, 10**9)
    with ThreadPoolExecutor(1) as disk:
        disk.submit(mended.wait)
        backlog = Backlog(outbox, disk, 80, lambda: None)
        for seq in range(200):
            backlog.put([Message("cells", seq, bytes(100_000)), Message("events", seq, b"{}")])
        mended.set()
        kept = [m.kind for m in disk.submit(outbox.oldest, 999).result().messages]
    assert kept.count("events") == 200
    assert kept.count("cells") == 200 - backlog.dropped["cells"] <= MEMORY_BYTES / 100_000 + 1
