"""Finding the number of cells, and making do with the voltages that a bus has."""

import json
from pathlib import Path

import pytest

from gateway.core.values.readings import Role
from gateway.inputs.can.decoding.decoder import Decoder
from gateway.inputs.can.frame import EXTENDED, Frames
from gateway.store.migrations.checkpoints import without_capacity
from tests.support.ecu import kona_replies, timed
from tests.support.packs import pipeline, run, started, words
from tests.support.stores import hand_over


def lfp(profile, **keys):
    return pipeline(profile, cell="generic-lfp", **keys)


def home_bus(pack_v, charge_a=0.0, soc=50, limit_v=None, more=(), seconds=range(20)):
    frames = [(0x351, words(round(10 * limit_v), 0, 0, 0))] if limit_v else []
    frames += [(0x355, words(soc, 100)), *more]
    frames += [(0x356, words(round(100 * pack_v), round(10 * charge_a), 220))]
    return [(n + 0.002 * k, "", *frame) for n in seconds for k, frame in enumerate(frames)]


def series_of(profile, frames, **keys):
    mapping = lfp(profile, **keys).mapping
    told = Decoder(mapping).decode(Frames.of(frames))[0].only(Role.SERIES).value
    return told[-1] if len(told) else mapping.pack.series


@pytest.mark.parametrize("profile", ["pylontech", "victron", "deye"])
@pytest.mark.parametrize(
    ("pack_v", "limit_v", "series"),
    [(52.4, 56.8, 16), (52.4, 53.2, 15), (49.5, 53.2, 15), (26.4, 28.4, 8), (56.0, None, 16)],
)
def test_the_limit_and_the_voltage_tell_the_number_of_cells(profile, pack_v, limit_v, series):
    assert series_of(profile, home_bus(pack_v, limit_v=limit_v)) == series


def test_so_does_a_voltage_that_stays_up_under_discharge_or_down_under_charge():
    assert series_of("pylontech", home_bus(52.4, -20, seconds=range(0, 900, 10))) == 16
    assert series_of("pylontech", home_bus(50.2, -20, seconds=range(0, 900, 10))) == 15
    assert series_of("victron", home_bus(49.9, 25, seconds=range(0, 2400, 10))) == 15
    assert series_of("victron", home_bus(53.2, 25, seconds=range(0, 2400, 10))) == 16


def test_a_set_count_stands_and_a_spike_or_a_lowered_limit_changes_nothing():
    assert series_of("pylontech", home_bus(52.4, limit_v=56.8), series=15) == 15
    spike = home_bus(50) + home_bus(58, seconds=[20, 21]) + home_bus(50, seconds=[22])
    assert series_of("pylontech", spike) == 15
    lowered = home_bus(53, limit_v=56.8) + home_bus(53, limit_v=53, seconds=range(20, 40))
    assert series_of("victron", lowered) == 16


def test_a_cell_s_voltage_settles_the_count_and_an_open_contactor_does_not_undo_it():
    ends = [(0x373, words(3295, 3305, 293, 294))]
    closed = home_bus(46.2, more=ends, seconds=range(40))
    assert series_of("pylontech", closed + home_bus(20, more=ends, seconds=range(40, 99))) == 14
    opened = home_bus(20, more=ends, seconds=range(-40, 0))
    assert series_of("victron", opened + closed) == 14


def test_sixteen_cells_get_their_soc_and_keep_their_count_over_a_restart():
    pack, again = lfp("pylontech"), lfp("pylontech")
    state = run(pack, home_bus(52.41, limit_v=56.8))["state"][-1]
    assert state["cell_min_v"] == pytest.approx(3.2756, abs=1e-4)
    assert abs(state["soc_pct"] - 27) < 2 * state["soc_sigma_pct"] < 60
    hand_over(pack, again, 10)
    assert run(again, home_bus(52.41))["state"][-1]["cell_min_v"] == state["cell_min_v"]


@pytest.mark.parametrize(("soc", "is_doubted"), [(27, True), (100, False)])
def test_where_only_the_bms_s_soc_tells_check_suggests_the_count(cli, soc, is_doubted):
    lines = (f"({t + 1:.3f}) can0 {i:03X}#{d.hex()}\n" for t, _, i, d in home_bus(52.41, soc=soc))
    Path("a.log").write_text("".join(lines))
    printed = cli("check", "--profile", "pylontech", "--log", "a.log", "--json").stdout
    found = json.loads(printed)["packs"]["pylontech"]
    assert found["series"] == 15
    assert any("series = 16" in problem for problem in found["problems"]) == is_doubted


@pytest.mark.parametrize(
    ("profile", "more", "basis", "cells_v", "current_a"),
    [
        ("victron", [(0x373, words(3290, 3310, 293, 294))], "lowest_and_highest", (3.29, 3.31), -5),
        ("deye", [(0x361, words(3310, 3290, 240, 230))], "lowest_and_highest", (3.29, 3.31), 5),
        ("victron", [], "pack_voltage", (3.3, 3.3), -5),
        ("victron", [(0x373, bytes(8))], "pack_voltage", (3.3, 3.3), -5),
    ],
)
def test_the_lowest_and_highest_cell_are_used_where_sent(profile, more, basis, cells_v, current_a):
    found = run(lfp(profile), home_bus(52.8, 5, more=more))
    state = found["state"][-1]
    assert (state["basis"], state["current_a"]) == (basis, current_a)
    assert (state["cell_min_v"], state["cell_max_v"]) == cells_v
    assert (started(found), found["bus"][-1]["corrupt"]) == ([], 0)


def test_a_jk_without_cell_frames_has_a_soc_until_and_after_they_begin():
    always = [(0x2F4, words(528, 4000, 60, 0)), (0x4F4, bytes.fromhex("EA0C01DA0C020000"))]
    cells = [(0x18E028F4 + (n << 16) | EXTENDED, words(*[3300] * 4)) for n in range(4)]
    frames = [(n, "", *frame) for n in range(30) for frame in always + cells * (n >= 15)]
    found = run(lfp("jk-bms"), frames)
    early, late = found["state"][10], found["state"][-1]
    assert (early["basis"], early["cell_min_v"], early["cell_max_v"]) == (
        "lowest_and_highest",
        3.29,
        3.306,
    )
    assert 20 < early["soc_pct"] < 80
    assert (late["basis"], len(found["cells"][-1]["soc_pct"])) == ("cells", 16)
    assert series_of("jk-bms", frames[:20]) == 16


@pytest.mark.parametrize("count", [98, 90])
def test_a_kona_that_is_asked_for_no_cells_is_read_by_its_lowest_and_highest(count):
    main = kona_replies([3.709] * count)[b"\x22\x01\x01"]
    assert series_of("hyundai-kona", timed([main] * 6)) == count


def test_released_profiles_keep_the_identity_of_their_stored_state():
    assert lfp("pylontech").description.identity == without_capacity(
        "1 pack_voltage, 50 Ah, generic-lfp, 0x356"
    )
    assert lfp("jk-bms").description.identity == without_capacity(
        "25 cells, 50 Ah, generic-lfp, 0x98e028f4"
    )


def test_a_highest_cell_that_leaps_out_of_range_raises_its_alarm():
    def frames(time_s):
        extremes = words(3306 if time_s < 10 else 5200) + b"\1" + words(3290) + bytes(3)
        return (time_s, "", 0x2F4, words(528, 4000, 60, 0)), (time_s, "", 0x4F4, extremes)

    found = run(lfp("jk-bms"), [frame for time_s in range(30) for frame in frames(time_s)])
    assert "voltage_high" in started(found)
    assert (found["state"][-1]["cell_max_v"], found["bus"][-1]["corrupt"]) == (5.2, 2)
