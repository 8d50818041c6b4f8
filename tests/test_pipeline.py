"""Simulated packs through the whole pipeline."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.app.pipelines import ReadingPipeline
from gateway.core import bundled_files
from gateway.core.monitor.payloads import to_json
from gateway.core.values.readings import Readings
from gateway.inputs.can.frame import BUS_OFF, ERROR, Frames
from gateway.lab.simulation import reference_bus as bus
from gateway.lab.simulation.faults import FRAME_FAULTS, FaultInjector
from gateway.lab.simulation.pack import Defects
from tests.support.packs import bms, pipeline, run, started
from tests.support.readings import MODEL, described, row


def altered(frames, can_id, from_s, until_s, change):
    for frame in frames:
        if frame[2] != can_id or not from_s <= frame[0] < until_s:
            yield frame
        elif data := change(frame[3]):
            yield (*frame[:3], data)


def with_second_cell(data, voltage_v):
    first, _, third = (int.from_bytes(data, "little") >> bit & 0x3FFF for bit in (10, 24, 38))
    return bus.paged_frame(data[0], [first, voltage_v / bus.CELL_STEP_V, third], 1, counter(data))


def counter(data):
    return data[6] >> 4


def test_a_sound_pack_is_tracked_within_its_band_and_raises_nothing():
    source = bms(cells=8)
    found = run(pipeline(), source.frames(500))
    state, cells = found["state"][-1], found["cells"][-1]
    assert abs(state["soc_pct"] - 100 * source.true_soc) < 1.96 * state["soc_sigma_pct"] < 5
    assert cells["soc_pct"] == pytest.approx(100 * source.truth.soc, abs=2)
    assert (state["quality"], started(found), found["bus"][-1]["causes"]) == ("ok", [], {})
    assert [window["times"][-1] for window in found["smoothed"]] == pytest.approx([61, 421, 499.9])
    assert found["smoothed"][-1]["soc_pct"][-1] == pytest.approx(state["soc_pct"], abs=0.02)
    for payloads in found.values():
        assert [payload["seq"] for payload in payloads] == list(range(len(payloads)))


def test_output_does_not_depend_on_batching_or_on_the_wall_clock():
    frames, whole, pieces = list(bms().frames(90)), pipeline(), pipeline()
    expected, found = whole.feed(Frames.of(frames)), []
    for place, frame in enumerate(frames):
        pieces.wall_offset_s = 86_400.0 * (place // 300 % 3 - 1)
        found += (pieces.advance(frame[0]) if place else []) + pieces.feed(Frames.of([frame]))

    def without_times(reports):
        return [
            to_json({k: v for k, v in r.payload.items() if k not in ("time", "times")})
            for r in reports
            if r.kind != "days"
        ]

    assert without_times(found) == without_times(expected)


@given(st.integers(0, 999))
@settings(max_examples=8)
def test_a_faulty_bus_gives_the_same_output_however_it_is_cut_into_batches(seed):
    random = np.random.default_rng(seed)
    sent = altered(
        bms(seed=seed).frames(120),
        bus.PACK_ID,
        20,
        20.15,
        lambda d: bus.pack_frame(2000, 23, 70, counter(d)),
    )
    damaged = FaultInjector(dict.fromkeys(FRAME_FAULTS, 0.005), seed).apply(sent)
    strangers = [(time_s, "can0", 0x7AA, b"") for time_s in random.uniform(0, 120, 50)]
    frames = Frames.of(sorted([*(f for f in damaged if not 50 < f[0] < 65), *strangers]))
    cuts, pieces = np.sort(random.integers(len(frames), size=60)), pipeline()
    found = [
        r for rows in np.split(np.arange(len(frames)), cuts) for r in pieces.feed(frames[rows])
    ]
    assert [to_json(r.payload) for r in found] == [
        to_json(r.payload) for r in pipeline().feed(frames)
    ]


def test_each_voltage_is_paired_with_the_current_of_its_own_moment():
    source = bms(
        cells=24, sweep_s=8.0, current_period_s=0.05, defects=Defects(resistance_share={3: 1.5})
    )
    found = run(pipeline(), source.frames(900))
    ratio = found["cells"][-1]["r0_ohm"] / np.median(found["cells"][-1]["r0_ohm"])
    assert ratio[3] == pytest.approx(1.5, abs=0.12)
    assert np.delete(ratio, 3) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("fault", "total", "cause"),
    [
        ("loss", "missing", "counter"),
        ("bitflip", "corrupt", "checksum"),
        ("short", "corrupt", "length"),
        ("duplicate", "duplicates", None),
    ],
)
def test_each_injected_fault_is_counted_once_under_its_cause(fault, total, cause):
    frames, injector = list(bms(cells=12).frames(200)), FaultInjector({fault: 0.02}, seed=3)
    totals = run(pipeline(), [*frames[:50], *injector.apply(frames[50:-50]), *frames[-50:]])["bus"][
        -1
    ]
    assert totals[total] == injector.injected[fault] > 30
    assert totals["causes"] == ({cause: totals[total]} if cause else {})
    assert sum(message["frames"] for message in totals["messages"].values()) == totals["frames"]


def test_reordering_is_no_fault():
    injector = FaultInjector({"reorder": 0.02}, seed=3)
    totals = run(pipeline(), injector.apply(bms(cells=12, load=lambda *_: 10.0).frames(200)))[
        "bus"
    ][-1]
    assert injector.injected["reorder"] > 30
    assert totals["causes"] == {}


def test_a_flipped_bit_of_a_cell_that_is_alone_in_its_frame_is_counted():
    def flipped(data):
        if data[0] == 0:
            return data
        return bus.paged_frame(
            1, [source.truth.voltage_v(0)[3] + 0.064], bus.CELL_STEP_V, counter(data)
        )

    source = bms(cells=4, load=lambda *_: 0.0)
    found = run(pipeline(), altered(source.frames(40), bus.CELLS_ID, 20, 21, flipped))
    assert found["bus"][-1]["causes"] == {"spike": 1}


@pytest.mark.parametrize(
    ("can_id", "change", "cause"),
    [
        (
            bus.CELLS_ID,
            lambda d: with_second_cell(d, 4.2),
            "spike",
        ),
        (
            bus.CELLS_ID,
            lambda d: bus.paged_frame(d[0], [7.0] * 3, bus.CELL_STEP_V, counter(d)),
            "range",
        ),
        (bus.CELLS_ID, lambda d: bus.paged_frame(d[0], [], 1, counter(d)), "not_available"),
        (bus.PACK_ID, lambda d: bus.pack_frame(2000, 23, 70, counter(d)), "spike"),
        (
            bus.TEMPERATURES_ID,
            lambda d: bus.paged_frame(0, [90, 25, 819.1], 0.1, counter(d)),
            "spike",
        ),
    ],
)
def test_an_impossible_value_with_a_good_checksum_never_reaches_a_filter(can_id, change, cause):
    frames = list(bms(load=lambda *_: 0.0).frames(40))
    clean, found = (
        run(pipeline(), frames),
        run(pipeline(), altered(frames, can_id, 20, 20.05, change)),
    )
    assert found["bus"][-1]["causes"] == {cause: 1}
    assert found["cells"][-1]["soc_pct"] == pytest.approx(clean["cells"][-1]["soc_pct"], abs=0.05)
    assert max(state["temperature_c"] for state in found["state"]) < 27


def test_a_frozen_voltage_is_refused_and_named():
    found = run(pipeline(), bms(stuck_cell=4).frames(150))
    assert [e["cell"] for e in found["events"] if e["event"] == "voltage_frozen"] == [5]
    assert np.isnan(found["cells"][-1]["voltage_v"]).tolist() == [False] * 4 + [True, False]
    assert found["state"][-1]["quality"] == "degraded"


def test_a_frozen_current_is_refused():
    frames = altered(
        bms().frames(300), bus.PACK_ID, 30, 999, lambda d: bus.pack_frame(20, 23, 70, counter(d))
    )
    found = run(pipeline(), frames)
    assert started(found)[0] == "current_stuck"
    assert math.isnan(found["state"][-1]["current_a"])


def test_without_voltages_cells_predict_and_their_band_stays_wider():
    source = bms()
    found = run(pipeline(), altered(source.frames(1200), bus.CELLS_ID, 300, 9999, lambda _: None))
    after, with_voltages = found["state"][-1], run(pipeline(), bms().frames(1200))["state"][-1]
    assert after["soc_sigma_pct"] > 1.1 * with_voltages["soc_sigma_pct"]
    assert after["soc_pct"] == pytest.approx(100 * source.true_soc, abs=2)
    assert (after["quality"], math.isnan(after["cell_min_v"])) == ("degraded", True)
    assert {"message_missing", "voltage_missing"} <= set(started(found))


def test_without_the_current_soc_follows_voltage_and_the_last_value_is_not_integrated():
    source = bms(load=lambda time_s, soc: 50.0 if time_s < 100 else -10.0, current_period_s=0.5)
    state = run(pipeline(), altered(source.frames(3000), bus.PACK_ID, 95, 9999, lambda _: None))[
        "state"
    ][-1]
    assert abs(state["soc_pct"] - 100 * source.true_soc) < min(8, 1.96 * state["soc_sigma_pct"])
    assert (state["quality"], state["active_events"].count("current_missing")) == ("degraded", 1)


def test_a_sleeping_bus_is_stale_and_loses_no_frames_and_a_charge_meanwhile_is_noticed():
    pack = pipeline()
    pack.feed(Frames.of(bms(soc=0.3).frames(60)))
    pack.advance(100)
    asleep = [r.payload for r in pack.advance(30_000) if r.kind == "state"][-1]
    assert (asleep["quality"], math.isnan(asleep["voltage_v"])) == ("stale", True)
    found = run(pack, bms(soc=0.9).frames(30, start_s=30_001))
    assert found["state"][-1]["soc_pct"] == pytest.approx(90, abs=3)
    assert (found["bus"][-1]["missing"], started(found)) == (0, ["soc_restarted"])
    assert found["state"][-1]["soc_display_pct"] == pytest.approx(
        found["state"][-1]["soc_pct"], abs=0.5
    )


@pytest.mark.parametrize("last_s", [20, 21, 22, 23, 24])
def test_a_bus_that_falls_silent_raises_nothing_else_whenever_it_does(last_s):
    frames = [*bms().frames(last_s), *bms().frames(10, start_s=60)]
    found = run(pipeline(stationary=False), frames)
    assert (found["bus"][-1]["missing"], started(found)) == (0, ["bus_silent"])


def test_error_frames_and_bus_off():
    frames = [
        *bms().frames(10),
        (10.0, "can0", ERROR | 8, bytes(8)),
        (10.0, "can0", ERROR | BUS_OFF, bytes(8)),
    ]
    found = run(pipeline(), frames)
    assert found["bus"][-1]["causes"] == {"error_frame": 2}
    assert "bus_off" in started(found)


def test_cells_that_do_not_add_up_to_the_pack_voltage():
    found = run(pipeline(cells={"count": 5}), bms(cells=6).frames(40))
    assert (started(found), found["state"][-1]["quality"]) == (["cell_sum_mismatch"], "degraded")


def test_the_bms_soc_has_no_part_in_the_estimate():
    lying = bms()
    lying.counted_soc = 0.1
    honest, misled = run(pipeline(), bms().frames(150)), run(pipeline(), lying.frames(150))
    assert [s["soc_pct"] for s in honest["state"]] == [s["soc_pct"] for s in misled["state"]]
    assert started(misled) == ["bms_disagrees"]


@given(st.sampled_from(list(bundled_files.by_name(bundled_files.PROFILES))), st.integers(0, 999))
@pytest.mark.slow
def test_no_frame_crashes_the_pipeline(profile, seed):
    pack, random = pipeline(profile), np.random.default_rng(seed)
    messages, frames, time_s = pack.mapping.messages, [], 0.0
    for _ in range(150):
        message = messages[random.integers(len(messages))]
        length = message.message.length if random.random() < 0.8 else random.integers(70)
        time_s += random.choice([0, -1, 0.01, 0.5, 1e4], p=[0.2, 0.05, 0.5, 0.24, 0.01])
        frames.append(
            (
                time_s,
                "",
                message.can_id,
                bytes(b & random.choice([0x0F, 0xFF]) for b in random.bytes(length)),
            )
        )
    assert all(
        not state["soc_pct"] < 0 and not state["soc_pct"] > 100
        for state in run(pack, frames)["state"]
    )


def test_readings_alone_drive_the_pipeline():
    rest_v = np.interp(0.6, MODEL.ocv_soc, MODEL.ocv_v[-1])
    pack = ReadingPipeline(described(period_s=1.0))
    pack.take(Readings.of([each for n in range(20) for each in row(n, 0, *[rest_v] * 3)]))
    state = pack.finish()[-1].payload
    assert (state["soc_pct"], state["quality"]) == (pytest.approx(60, abs=4), "ok")
