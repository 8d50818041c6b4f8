"""Large packs, and brokers that cannot take every message, on Mosquitto."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from gateway.core.monitor.payloads import Report, to_json
from gateway.core.values.outbox import Message
from gateway.inputs.config.pack import MAX_CELLS
from gateway.outputs.config import Mqtt
from gateway.outputs.home_assistant.discovery import Device, discovery
from gateway.outputs.mqtt import publisher as mqtt_publisher
from gateway.outputs.mqtt.connection import Connection
from gateway.outputs.mqtt.shrinking import shrunk
from gateway.outputs.mqtt.suspects import Suspects
from gateway.store.outbox import Outbox
from tests.support.broker import Broker
from tests.support.needs import wait_for
from tests.support.reports import report


def smoothed(seq, cells):
    times = np.arange(60.0)
    rows = (times[:, None] + np.linspace(10, 11, cells)).round(2)
    payload = {"seq": seq, "times": times, "soc_pct": times + 10, "cell_soc_pct": rows}
    return Report("p", "smoothed", payload | {"cell_soc_sigma_pct": rows / 10})


def state(seq):
    return Report("p", "state", {"seq": seq})


def cells(seq, count):
    return Report("p", "cells", {"seq": seq, "soc_pct": np.full(count, 55.55)})


@pytest.fixture
def deliver(monkeypatch):
    monkeypatch.setattr(mqtt_publisher, "_FIRST_RETRY_S", 0.02)

    async def main(url, reports, backlog=(), **settings):
        outbox = Outbox("p", None, 10**7)
        waiting = [Message(r.kind, r.payload["seq"], to_json(r.payload)) for r in backlog]
        with ThreadPoolExecutor(1) as disk:
            disk.submit(outbox.put, waiting)
            publisher = mqtt_publisher.Publisher(
                "p", Connection(Mqtt(url=url, **settings)), outbox, disk
            )
            for each in reports:
                publisher.send(each)
            task = asyncio.create_task(publisher.run())
            await asyncio.wait_for(publisher.idle.wait(), 40)
            await publisher.close(task)
        return publisher.take_set_aside()

    return lambda *arguments, **options: asyncio.run(main(*arguments, **options))


def limited(tmp_path, limits):
    return Broker(tmp_path / "broker", f"allow_anonymous true\n{limits}")


def seqs(subscriber, kind):
    return {payload["seq"] for payload in subscriber.payloads(kind)}


def test_the_largest_pack_fits_128_kb_by_default(tmp_path, deliver):
    with limited(tmp_path, "max_packet_size 128000") as broker:
        subscriber = broker.subscribe()
        reports = [smoothed(0, MAX_CELLS), cells(0, MAX_CELLS), report("state", 0)]
        assert not deliver(broker.url, reports, [smoothed(1, 416)], home_assistant=True)
        wait_for(lambda: "offline" in subscriber.texts("status"))
    assert subscriber.texts("status") == ["online", "offline"]
    assert seqs(subscriber, "smoothed") == {0, 1}
    parts = subscriber.payloads("/config")
    assert len({json.dumps(part["device"]) for part in parts}) == 1
    (whole,) = discovery(Mqtt(), Device("p", MAX_CELLS)).values()
    entities = [entity for part in parts for entity in part["components"].items()]
    assert entities == list(json.loads(whole)["components"].items())


def test_a_shrunk_window_keeps_its_last_time_and_each_rows_own_values():
    body = to_json(smoothed(0, 416).payload)
    assert shrunk(body, len(body)) is body
    smaller = shrunk(body, 100_000)
    assert 90_000 < len(smaller) <= 100_000
    payload = json.loads(smaller)
    assert payload["times"][-1] == 59
    assert [row[0] for row in payload["cell_soc_pct"]] == [t + 10 for t in payload["times"]]
    assert payload["soc_pct"] == [t + 10 for t in payload["times"]]


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
def test_messages_over_the_brokers_limit_hold_up_no_other(tmp_path, deliver, protocol):
    with limited(tmp_path, "max_packet_size 9000") as broker:
        subscriber = broker.subscribe()
        backlog = [state(0), cells(0, 2000), smoothed(0, 96), cells(1, 2000), state(1)]
        set_aside = deliver(broker.url, [smoothed(1, 96), state(2)], backlog, protocol=protocol)
        wait_for(lambda: seqs(subscriber, "state") == {0, 1, 2})
        wait_for(lambda: seqs(subscriber, "smoothed") == {0, 1})
    assert set_aside == {"cells": 2}
    if protocol == "5":
        assert subscriber.texts("status").count("online") == 1


def test_an_event_that_keeps_ending_the_link_is_set_aside_alone(tmp_path, deliver):
    events = [Report("p", "events", {"seq": n, "text": "x" * 3000 * (n == 1)}) for n in range(3)]
    with limited(tmp_path, "max_packet_size 2000") as broker:
        subscriber = broker.subscribe()
        assert deliver(broker.url, events) == {"events": 1}
        wait_for(lambda: seqs(subscriber, "events") == {0, 2})


def test_no_more_are_in_flight_than_the_broker_allows(tmp_path, deliver, monkeypatch):
    in_flight, sent = [], Suspects.sent

    def count(suspects, *arguments):
        sent(suspects, *arguments)
        in_flight.append(len(suspects._in_flight))

    monkeypatch.setattr(Suspects, "sent", count)
    with limited(tmp_path, "max_inflight_messages 3") as broker:
        subscriber = broker.subscribe()
        deliver(broker.url, [state(n) for n in range(40)], protocol="5")
        wait_for(lambda: len(subscriber.payloads("state")) == 40)
    assert [payload["seq"] for payload in subscriber.payloads("state")] == list(range(40))
    assert max(in_flight) == 3


def test_a_link_that_fails_often_blames_no_message_that_gets_through():
    suspects = Suspects()
    for seq in range(20):
        for _ in range(2):
            suspects.sent(("cells", seq), 5000)
            assert not suspects.link_lost()
        suspects.sent(("cells", seq), 5000)
        suspects.acknowledged(("cells", seq))
        assert ("cells", seq) not in suspects
