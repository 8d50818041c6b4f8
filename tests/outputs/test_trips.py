"""A vehicle's trips and charges, and the hindsight that they use."""

import numpy as np
import pytest

from gateway.core.monitor.payloads import Report
from gateway.outputs.web.hindsight import revised_soc
from gateway.outputs.web.trace import gaps_of
from gateway.outputs.web.trips import is_vehicle, trips_of
from tests.support.reports import DAY_S, MARCH_S, car_reports, charts_of, days_of_reports, report


def test_braking_belongs_to_a_trip_and_a_fast_charge_straight_after_does_not():
    found = [
        (t.kind, (t.until_s - t.from_s) / 60, t.from_pct, t.until_pct, t.energy_kwh)
        for t in trips_of(charts_of(car_reports(2)))[3::-1]
    ]
    assert found == [
        pytest.approx(("unseen_charge", 839, 60, 80, np.nan), nan_ok=True),
        pytest.approx(("trip", 20, 80, 70, 2)),
        pytest.approx(("trip", 40, 70, 50, 4)),
        pytest.approx(("charge", 20, 50, 60, -2)),
    ]


def test_a_home_battery_is_no_vehicle_however_sparse_its_history_or_long_an_outage():
    def used(reports):
        return charts_of(
            [each._replace(payload=each.payload | {"current_a": 40}) for each in reports]
        )

    assert is_vehicle(charts_of(car_reports(3)))
    assert not is_vehicle(used(days_of_reports(9)))
    assert not is_vehicle(used([*days_of_reports(1), *days_of_reports(1, MARCH_S + 30 * DAY_S)]))
    by_day = [each._replace(payload=each.payload | {"current_a": 3}) for each in car_reports(3)]
    assert not is_vehicle(charts_of(by_day))


def test_uneven_rows_are_no_gaps_and_the_nights_between_thinned_trips_are():
    uneven_s = np.cumsum(np.tile([2000, 2400, 40, 2100, 3000], 50))
    assert len(gaps_of(uneven_s)) == 0
    old_s, recent_s = np.tile([600, DAY_S, DAY_S], 10), np.full(1000, 10)
    assert len(gaps_of(np.cumsum(np.r_[0, old_s, recent_s]))) == 20


def test_hindsight_is_not_carried_across_a_gap_nor_beyond_its_end():
    seen_s = np.r_[0:601:60, 9000:10_201:60]
    later = {"times": MARCH_S + np.array([0, 240, 480, 9000, 9120, 9360])}
    later |= {"soc_pct": np.array([50, 46, 42, 42, 80, 76]), "soc_sigma_pct": np.ones(6)}
    reports = [report("state", MARCH_S + since_s) for since_s in seen_s.tolist()]
    soc_pct, _ = revised_soc(charts_of([*reports, Report("p", "revised", later)]))
    at = dict(zip(seen_s.tolist(), soc_pct.tolist(), strict=True))
    assert [at[since_s] for since_s in (0, 120, 600, 9000, 9240)] == [50, 48, 42, 80, 78]
    assert np.isnan(at[10_200])
