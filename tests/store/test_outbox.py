import random
from contextlib import closing
from pathlib import Path

import pytest

from gateway.core.values.outbox import Message
from gateway.store.outbox import Outbox
from gateway.store.store import Store


def messages(seqs, kind="state"):
    return [Message(kind, seq, random.Random(seq).randbytes(200)) for seq in seqs]


def drain(outbox):
    sent = []
    while (batch := outbox.oldest(7)).rows:
        sent += batch.messages
        outbox.remove(batch)
    return sent


@pytest.fixture
def store():
    with closing(Store(Path("state"))) as opened:
        yield opened


def test_order_is_kept_across_memory_disk_and_a_restart(store):
    outbox = Outbox("p", store, 10**6)
    outbox.put(messages(range(20)))
    assert not Outbox("p", store, 10**6).oldest(1).messages
    outbox.oldest(5)  # Sent, but never acknowledged.
    outbox.close()
    outbox = Outbox("p", store, 10**6)
    outbox.put(messages(range(20, 30)))
    assert drain(Outbox("other", store, 10**6)) == []
    assert drain(outbox) == messages(range(30))


@pytest.mark.parametrize("on_disk", [True, False])
def test_at_the_cap_telemetry_is_thinned_evenly_and_events_stay(store, on_disk):
    outbox = Outbox("p", store if on_disk else None, 60_000)
    for hundred in range(20):
        outbox.put(
            messages(range(100 * hundred, 100 * hundred + 100)) + messages([hundred], "events")
        )
        outbox.flush()
    kept = drain(outbox)
    states = [m.seq for m in kept if m.kind == "state"]
    assert [m.seq for m in kept if m.kind == "events"] == list(range(20))
    assert sum(len(m.payload) for m in kept) < 60_000
    assert set(range(0, 2000, 32)) <= set(states)
    assert outbox.take_dropped() == {"state": 2000 - len(states)}


def test_events_alone_past_the_cap_lose_the_oldest():
    outbox = Outbox("p", None, 10_000)
    outbox.put(messages(range(100), "events"))
    kept = [m.seq for m in drain(outbox)]
    assert kept == list(range(outbox.take_dropped()["events"], 100))


@pytest.mark.parametrize(
    "pragma", ["max_page_count = 8", "query_only = 1"], ids=["full", "read-only"]
)
def test_a_disk_that_takes_no_more_loses_nothing_and_recovers(store, pragma):
    outbox = Outbox("p", store, 10**6)
    outbox.put(messages(range(5)))
    outbox.flush()
    with store.transaction() as database:
        database.execute(f"PRAGMA {pragma}")
    outbox.put(messages(range(5, 500)))
    outbox.flush()
    assert "full" in store.problem or "readonly" in store.problem
    outbox.flush()
    assert store.problem is None
    assert drain(outbox) == messages(range(500))


def test_what_was_dropped_or_set_aside_outlasts_a_restart(store):
    outbox = Outbox("p", store, 10_000)
    outbox.put(messages(range(100)))
    for message in messages(range(30), "cells"):
        outbox.set_aside(message)
    outbox.close()
    outbox = Outbox("p", store, 10_000)
    assert outbox.take_dropped() == {"state": 100 - len(drain(outbox))}
    assert not outbox.take_dropped()
    with store.transaction() as database:
        kept = database.execute("SELECT kind, seq, payload FROM set_aside").fetchall()
    assert kept == messages(range(20, 30), "cells")


@pytest.mark.parametrize("on_disk", [True, False])
def test_a_kind_is_passed_over_and_a_message_kept_until_it_is_wanted(store, on_disk):
    outbox = Outbox("p", store if on_disk else None, 10**6)
    outbox.put(messages(range(3), "cells") + messages(range(3)))
    outbox.flush()
    batch = outbox.oldest(9, but=frozenset({"cells"}))
    assert batch.messages == messages(range(3))
    outbox.remove(batch, keeping={("state", 1)})
    assert outbox.oldest(9, but=frozenset({"cells"})).messages == messages([1])
    assert drain(outbox) == messages(range(3), "cells") + messages([1])


def test_what_cannot_be_deleted_is_not_sent_again(store):
    outbox = Outbox("p", store, 10**6)
    outbox.put(messages(range(20)))
    outbox.flush()
    with store.transaction() as database:
        database.execute("PRAGMA query_only = 1")
    assert drain(outbox) == messages(range(20))
    assert drain(Outbox("p", store, 10**6)) == []


def test_it_goes_on_in_the_new_file_after_a_damaged_one_is_set_aside(store):
    outbox = Outbox("p", store, 10**6)
    outbox.put(messages(range(20)))
    outbox.flush()
    drain(outbox)
    store.path.write_bytes(b"rubbish" * 999)
    outbox.put(messages(range(20, 25)))
    outbox.flush()
    outbox.flush()
    assert store.set_aside
    assert drain(outbox) == messages(range(20, 25))
