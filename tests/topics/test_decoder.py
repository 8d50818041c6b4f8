"""What counts as a reading, message by message."""

import math
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.app.settings import build_settings
from gateway.core.errors import InputError
from gateway.core.values.readings import Role
from gateway.inputs.cell_file import load_cell
from gateway.inputs.config.topics import Topics
from gateway.inputs.mqtt.decoder import TopicDecoder
from gateway.inputs.mqtt.message import MAX_PAYLOAD_BYTES, Message, content_of, value_at, values_in
from gateway.inputs.mqtt.signals import signals_of
from tests.support import fuzz_topics
from tests.support.packs import pipeline, run

TABLE = {"current": "b/i", "positive": "discharge", "cells": "b/v{n}"}


def decoded(*rows, until_s=1e6, **keys):
    """Rows are time, topic, text and whether it was retained. Returns readings and counts."""
    table = Topics(**TABLE | keys)
    decoder = TopicDecoder(table, signals_of(table, 2, True, "p"), load_cell("generic-lfp", 100))
    decoder.hear(Message(at_s, topic, text.encode(), *rest) for at_s, topic, text, *rest in rows)
    readings, findings = decoder.decode(until_s)
    counts = Counter()
    for count in findings:
        counts[count.cause or count.total] += count.amount
    return readings, counts


def currents(readings):
    own = readings.only(Role.CURRENT)
    return list(zip(own.time_s.tolist(), own.value.tolist(), own.holds_s.tolist(), strict=True))


@pytest.mark.parametrize(
    ("payload", "values"),
    [
        (b" -3.5\r\n", {"": -3.5}),
        (b"3,301", {"": 3.301}),
        (b'"52.1"', {"": 52.1}),
        (b"4.105,4.095", {"1": 4.105, "2": 4.095}),
        (b'{"a": {"b": [1, "2"]}, "c": true}', {"a.b.1": 1, "a.b.2": 2, "c": "true"}),
    ],
)
def test_payloads(payload, values):
    content = content_of(payload)
    assert dict(values_in(content)) == values
    assert {path: value_at(content, path) for path in values} == values


@pytest.mark.parametrize("text", ["nan", "NaN", "unavailable", "unknown", "", "null", "inf"])
def test_no_reading_ends_the_value_before_it(text):
    readings, counts = decoded((0, "b/i", "5"), (10, "b/i", text), on_change=True)
    assert currents(readings) == [(0.5, 5, math.inf), (10, 5, 0)]
    assert counts == {"frames": 2, "not_available": 1}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("five", "unreadable"),
        ('{"a": ', "unreadable"),
        ("1e9", "range"),
        ('{"schema": 1, "seq": 4}', "own_output"),
        pytest.param("1" * (MAX_PAYLOAD_BYTES + 1), "length", id="long"),
    ],
)
def test_a_corrupt_message_is_counted_and_not_read(text, cause):
    readings, counts = decoded((0, "b/i", text))
    assert (len(readings), counts) == (0, {"frames": 1, cause: 1})


def test_a_retained_value_is_no_reading():
    for on_change in (False, True):
        rows = (0, "b/i", "5", True), (0, "b/v1", "3.3", True)
        assert len(decoded(*rows, on_change=on_change)[0]) == 0


def test_a_retained_rest_holds_once_a_source_of_changes_is_alive():
    rows = (0, "b/i", "0", True), (60, "b/v1", "3.3")
    assert currents(decoded(*rows)[0]) == []
    assert currents(decoded(*rows, on_change=True, until_s=100)[0]) == [(60.5, 0, math.inf)]


@pytest.mark.parametrize(("later_v", "found"), [(3.302, []), (3.32, []), (3.28, [20])])
def test_a_retained_load_holds_only_once_the_voltage_bears_it_out(later_v, found):
    cells = [(at_s, f"b/v{n}", str(v)) for at_s, v in ((1, 3.3), (60, later_v)) for n in (1, 2)]
    readings, _ = decoded((0, "b/i", "20", True), *cells, on_change=True, until_s=100)
    assert readings.only(Role.CURRENT).value.tolist() == found


def test_an_announced_unit_is_followed_as_it_changes():
    topic = "ha/sensor/probe/"
    keys = {"preset": "statestream", "device": "ha", "temperatures": f"{topic}state"}
    rows = [(0, "b/i", "1"), (0, f"{topic}state", "68"), (0, f"{topic}unit_of_measurement", '"°F"')]
    rows += [(9, f"{topic}state", "21"), (9, f"{topic}unit_of_measurement", '"°C"')]
    temperatures = decoded(*rows, **keys, until_s=20)[0].only(Role.TEMPERATURE)
    assert temperatures.value[temperatures.holds_s > 0] == pytest.approx([20, 21])


def test_a_payload_costs_no_more_than_its_size():
    payload = f'{{"{"k" * 32_000}": {[1] * 10_000}}}'.encode()
    assert list(values_in(content_of(payload))) == []
    assert decoded((0, "b/i", payload.decode()))[1] == {"frames": 1, "unreadable": 1}


@pytest.mark.parametrize(("amps", "stands_s"), [(20, 300), (0, 12 * 3600)])
def test_a_source_of_changes_is_not_believed_for_ever(amps, stands_s):
    readings, _ = decoded((0, "b/i", str(amps)), on_change=True)
    assert currents(readings) == [(0.5, amps, math.inf), (0.5 + stands_s, amps, 0)]


@pytest.mark.parametrize(
    ("key", "away", "back"), [("availability", "Offline", "online"), ("age", "21", "3")]
)
def test_values_are_not_taken_while_the_bms_is_said_to_be_gone(key, away, back):
    rows = (0, "b/i", "1"), (5, "b/s", away), (6, "b/i", "2"), (9, "b/s", back), (10, "b/i", "3")
    assert decoded(*rows, **{key: "b/s"})[0].value.tolist() == [1, 3]


def test_missing_messages_are_counted_only_at_a_steady_pace():
    rows = [(5 * n, "b/i", "1") for n in range(20) if n not in (12, 13)]
    assert decoded(*rows)[1] == {"frames": 18, "timing": 2}
    assert decoded(*rows, on_change=True)[1] == {"frames": 18}


def test_two_flows_as_power_in_their_units():
    keys = {"current": [], "power": ["b/in", "b/out"], "units": {"power": "kW", "cells": "mV"}}
    rows = (0, "b/in", "0.066"), (0, "b/out", "0"), (0, "b/v1", "3300"), (0, "b/v2", "3300")
    assert decoded(*rows, **keys)[0].only(Role.CURRENT).value == pytest.approx([-10])


def test_cells_once_a_minute_beside_a_fast_current_raise_nothing():
    pack = pipeline(None, series=2, topics=TABLE)
    pack.hear(
        Message(n, topic, text.encode())
        for n in range(600)
        for topic, text in (("b/i", "0.5"), ("b/v1", "3.9"), ("b/v2", "3.9"))[: 1 if n % 60 else 3]
    )
    reports = pack.advance(600)
    assert [report.payload for report in reports if report.kind == "events"] == []
    assert run(pack, [])["state"][-1]["quality"] == "ok"


@pytest.mark.parametrize(
    ("topics", "remedy"),
    [
        (TABLE | {"current": "bms/p/state#current_a"}, "own topics"),
        (TABLE | {"cells": "b/+/v"}, "without wildcards"),
        ({"current": "b/i", "voltage": "b/v"}, "positive"),
        (TABLE | {"units": {"cells": "kV"}}, "v, mv"),
        (TABLE | {"voltage": "b/{n}"}, "voltage is one value"),
        ({"preset": "esphom"}, "esphome"),
        ({"preset": "venus", "device": "c0"}, "Add instance"),
        (TABLE | {"broker": "http://x"}, "mqtt://"),
    ],
)
def test_a_bad_table_is_refused_with_a_remedy(topics, remedy):
    with pytest.raises(InputError, match=remedy):
        build_settings({"packs": {"p": {"topics": topics}}}, Path(), "test")


PIECES = [line for seed in fuzz_topics.SEEDS for line in seed.split(b"\n")]


@given(st.lists(st.sampled_from(PIECES) | st.binary(max_size=12), max_size=30))
def test_any_payloads_give_finite_readings_in_order(lines):
    assert len(fuzz_topics.read_anything(b"\n".join(lines), Path("input"))) <= 12 * len(lines)


@pytest.mark.parametrize(("amps", "asks_after_s"), [(20, 60), (0, 660)])
def test_a_current_that_is_unknown_or_long_unchanged_is_asked_for(amps, asks_after_s):
    table = Topics(**TABLE, on_change=True)
    decoder = TopicDecoder(table, signals_of(table, 2, True, "p"), load_cell("generic-lfp", 100))
    asks = [decoder.wants_every_value]
    decoder.hear([Message(0, "b/i", b"%d" % amps)])
    for now_s in (asks_after_s - 1, asks_after_s + 1):
        decoder.decode(now_s)
        asks.append(decoder.wants_every_value)
    assert asks == [True, False, True]
