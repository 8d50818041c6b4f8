"""The daily rows, and what is made of them. The packs are simulated."""

import math
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from gateway.core import record
from gateway.core.monitor.days import Day, Standing
from gateway.store.shelf import Changes, Shelf
from gateway.store.store import Store
from tests.support.packs import bms, pipeline, run

DAY_S = 86_400


def day(number, from_h=0, until_h=24, health_pct=math.nan, **fields):
    standing = Standing(100.0, 2.0, health_pct, 2.0)
    start_s = number * DAY_S
    span_s = start_s + 3600 * from_h, start_s + 3600 * until_h
    return Day(number, *span_s, 3600 * (until_h - from_h), standing=standing, **fields).body()


def test_a_row_has_what_flowed_and_only_the_time_that_was_seen():
    source = bms(load=lambda time_s, soc: 25.0 if time_s < 600 else -10.0, current_period_s=0.5)
    frames = [frame for frame in source.frames(1500) if not 900 < frame[0] < 1200]
    found = run(pipeline(), frames)
    [row] = found["days"]
    assert row["seen_h"] == pytest.approx(1200 / 3600, abs=0.01)
    assert sum(row["hours_by_soc"]) == pytest.approx(row["seen_h"], abs=0.005)
    assert row["hours_by_temperature"][3] == pytest.approx(row["seen_h"], abs=0.005)
    assert (row["charge_out_ah"], row["charge_in_ah"]) == pytest.approx((25 / 6, 10 / 6), rel=0.03)
    assert (row["peak_discharge_a"], row["peak_charge_a"]) == pytest.approx((25, 10), abs=1)
    assert row["energy_out_kwh"] == found["state"][-1]["energy_out_kwh"]
    assert row["stored_out_kwh"] > row["energy_out_kwh"]


def test_parts_of_a_day_add_up_and_the_same_hours_count_once():
    parts = [day(40, *hours, charge_ah=[1.0, 2.0]) for hours in ((0, 6), (8, 24), (9, 12))]
    [whole] = record.whole_days(parts * 2)
    assert (whole["seen_h"], whole["charge_out_ah"]) == (22, 4)
    by_month = record.months([day(number, charge_ah=[1.0, 2.0]) for number in range(59)])
    assert [(m["date"], m["charge_in_ah"]) for m in by_month] == [("1970-01", 31), ("1970-02", 28)]


@pytest.mark.parametrize("out_ah", [60.0, 100.0, 150.0])
def test_efficiency_does_not_depend_on_where_the_soc_ends(out_ah):
    """50 V at rest, 1 V more on charge and 1.5 V less on discharge."""
    flows = {"energy_kwh": [5.1, 0.0485 * out_ah], "at_rest_kwh": [5.0, 0.05 * out_ah]}
    row = day(0, charge_ah=[100.0, out_ah], **flows)
    assert record.efficiency(row) == pytest.approx(48.5 / 51)
    assert math.isnan(record.efficiency(row | {"charge_in_ah": 10.0}))


def test_the_rate_of_fade_is_in_its_band_which_narrows_with_time():
    wander_pct = 2 * np.sin(np.arange(730) / 40)
    days = [day(n, health_pct=100 - 3 * n / 365 + wander_pct[n]) for n in range(730)]
    early, late = record.fade(days[:90]), record.fade(days)
    for fade in (early, late):
        assert abs(fade.pct_per_year - 3) < 1.96 * fade.sigma_pct_per_year
    assert late.sigma_pct_per_year < early.sigma_pct_per_year / 5
    assert record.fade(days[:10]) is None


def test_ten_years_of_rows_take_under_10_mb():
    """A row is of one size for any number of cells. These have no two figures alike."""
    draw = np.random.default_rng(0)
    sizes = {"energy_kwh": 2, "at_rest_kwh": 2, "charge_ah": 2, "by_soc_s": 10, "peak_a": 2}
    days = [
        day(n, **{key: draw.uniform(0, 9999, size).tolist() for key, size in sizes.items()})
        for n in range(3653)
    ]
    with closing(Store(Path("state"))) as store:
        shelf = Shelf(store, "p")
        assert shelf.write(Changes(days=tuple(days)))
        shelf.forget()
        assert len(record.whole_days(shelf.days())) == 3653
        print(store.path.stat().st_size)
        assert store.path.stat().st_size < 10e6
