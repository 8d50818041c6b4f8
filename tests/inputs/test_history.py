from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.core.errors import InputError
from tests.support import histories
from tests.support.fuzz_tables import SEEDS, read_anything
from tests.support.histories import bank, joined, read, save


@pytest.mark.parametrize(
    "export",
    [
        histories.wide,
        histories.leaf_spy,
        histories.home_assistant,
        histories.influx_1,
        histories.influx_2,
        histories.tagged,
        histories.newest_first,
        histories.with_blanks,
    ],
)
def test_one_history_in_each_export(export):
    table = bank().rows(slice(400, 800))
    found = read(export(table))
    rows = table.time_s.searchsorted(found.time_s - 1)
    changes = np.diff(np.c_[table.current_a, table.cells_v], axis=0, prepend=0).any(axis=1)
    assert len(rows) == (changes.sum() if export is histories.home_assistant else 400)
    assert found.time_s == pytest.approx(table.time_s[rows], abs=0.2)
    assert found.current_a == pytest.approx(table.current_a[rows])
    assert pytest.approx(table.cells_v[rows]) == np.array(found.cells_v).T
    assert np.array(found.temperatures_c) == pytest.approx(np.full((1, len(rows)), 25))
    assert (found.basis, found.series, found.gap_after.any()) == ("cells", 4, False)


def test_leaf_spy_as_the_app_wrote_it(data):
    found = read(data / "field/exports/leaf_spy.csv.gz")
    assert (len(found.time_s), found.time_s[0], len(found.cells_v)) == (878, 1509371678, 96)
    assert (found.current_a[0], found.cells_v[0][0], found.pack_v[0]) == (25.204, 3.95, 379.2)
    assert [sensor[0] for sensor in found.temperatures_c] == [21.8, 21.2, 21.0]
    assert found.bms_soc_pct[0] == pytest.approx(67.2929)


def test_the_sign_shows_where_current_and_voltage_are_not_sampled_together():
    current_a = np.repeat(np.random.default_rng(0).uniform(-50, 50, 100), 25)
    noise_a = np.random.default_rng(1).normal(0, 30, len(current_a))
    rows = enumerate(
        zip(current_a + noise_a, 3.7 - current_a / 1000 + 0.002 * noise_a[::-1] / 30, strict=True)
    )
    found = read(save("t.csv", "t,Current,Cell 1", (joined(t, i, v) for t, (i, v) in rows)))
    assert found.current_a == pytest.approx(current_a + noise_a)


def long_table(**entities):
    lines = [
        joined(f"sensor.{name}", value, histories.iso(histories.START_S + time_s))
        for name, changes in entities.items()
        for time_s, value in changes
    ]
    return save("ha.csv", "entity_id,state,last_changed", lines)


def test_changes_of_current_between_two_voltages_are_counted():
    current = [(t, 12 * (t % 60 == 20)) for t in range(0, 300, 10)]
    found = read(
        long_table(current=current, cell_1=[(t, 3.3) for t in range(0, 300, 60)]),
        current_positive="discharge",
    )
    assert found.current_a[:4].tolist() == [0] * 4
    assert found.mean_ahead_a[:4] == pytest.approx([2] * 4)


@pytest.mark.parametrize(
    ("current_a", "later_v", "is_gap"), [(0, 3.3, False), (0, 3.4, True), (20, 3.3, True)]
)
def test_silence_in_a_record_of_changes_is_a_gap_unless_the_pack_rested(current_a, later_v, is_gap):
    times_s = [*range(0, 100, 10), *range(7200, 7300, 10)]
    cell = [(t, 3.3 if t < 100 else later_v) for t in times_s]
    found = read(
        long_table(current=[(0, 5), (20, current_a), (30, current_a)], cell_1=cell),
        current_positive="discharge",
    )
    assert found.time_s[found.gap_after].tolist() == [histories.START_S + 90] * is_gap


def test_an_unavailable_current_is_a_gap():
    current = [(0, 5), (10, 6), (100, "unavailable"), (2000, 5)]
    found = read(
        long_table(current=current, cell_1=[(t, 3.3) for t in range(0, 2100, 10)]),
        current_positive="discharge",
    )
    assert found.time_s[found.gap_after].tolist() == [histories.START_S + 90]


def test_hourly_means_before_the_recent_states_are_no_gaps():
    times_s = [*range(0, 36_000, 3600), *range(36_000, 36_500, 10)]
    found = read(
        save("t.csv", "t,I,Cell 1", (joined(t, 1, 3.3) for t in times_s)),
        current_positive="discharge",
    )
    assert not found.gap_after.any()


def table(header, row):
    return save("t.csv", f"time,{header}", (f"{t},{row}" for t in range(5)))


def test_the_extremes_or_the_pack_voltage_serve_where_there_are_no_cells():
    found = read(table("current,voltage,min cell voltage,max cell voltage", "1,52.8,3.29,3.31"))
    assert (found.basis, found.series, found.cells_v[1][0]) == ("lowest_and_highest", 16, 3.31)
    found = read(table("current,voltage", "1,52.8"), series=16)
    assert (found.basis, found.cells_v[0][0]) == ("pack_voltage", 3.3)


def test_two_currents_without_a_sign_are_joined():
    found = read(table("charge current,discharge current,cell 1", "7,0,3.3"))
    assert found.current_a.tolist() == [-7] * 5


def test_stated_columns_come_before_guessed_ones():
    columns = {"current": "b", "cells": "x?", "time": "time"}
    found = read(table("current,b,x2,x1,cell 1", "1,2,3.2,3.1,3.5"), columns=columns)
    assert (abs(found.current_a[0]), [cell_v[0] for cell_v in found.cells_v]) == (2, [3.1, 3.2])


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("current,voltage", "1,52.8", "--series. 52.8 V may be .* 16 cells at 3.30 V"),
        ("energy,cell 1", "1,3.3", "no current column.*energy"),
        ("bms1 current,bms2 current,cell 1", "1,2,3.3", "2 batteries: '1', '2'.*--battery 1"),
        ("current,left cell 1,right cell 1", "1,3.3,3.3", "--column cells=PATTERN"),
        ("current (A),cell 1", "9000,3.3", "too much for a cell of 50 Ah"),
        ("current,soc_ref", "1,0.5", "no voltage column"),
    ],
)
def test_what_is_missing_or_in_doubt_is_named(header, row, message):
    with pytest.raises(InputError, match=message):
        read(table(header, row))


@given(
    st.sampled_from(SEEDS),
    st.integers(0, 250),
    st.binary(max_size=8) | st.text("0123456789.,;:-e\n inf", max_size=8).map(str.encode),
)
def test_no_damage_crashes_a_reader_of_tables(seed, place, damage):
    read_anything(seed[:place] + damage + seed[place:], Path("t.csv"))
