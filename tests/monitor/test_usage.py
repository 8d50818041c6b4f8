"""The alarms of how a battery is used, and the power limits."""

import math
from dataclasses import replace

import numpy as np
import pytest

from gateway.core.estimation.pack import PackEstimator
from gateway.core.monitor.monitor import Monitor
from gateway.core.values.estimate import Step
from gateway.core.values.options import Limits
from gateway.core.values.stated import Stated
from tests.support.readings import described, snapshot

DAY_S = 86_400


def estimate_at(pack, soc):
    """Of a pack whose resistances are known."""
    count = pack.cell_count
    estimate = PackEstimator.first(pack).take(snapshot(0, 0, *[3.8] * count)).estimate
    known = estimate.properties._replace(resistance_sigma=np.full(count, 0.01))
    return replace(estimate, soc=np.full(count, soc), properties=known)


def watched(pack, seconds=100, current_a=0.0, temperature_c=25.0, soc=0.6, monitor=None, **fields):
    """The newest payload of each kind, after so long in that condition."""
    monitor, estimate = monitor or Monitor(pack), estimate_at(pack, soc)
    began_s, sensors_c = max(monitor.status().time_s, 0), np.array([temperature_c], float)
    steps = [
        Step(
            snapshot(began_s + second, current_a, *[3.8] * pack.cell_count)._replace(
                sensors_c=sensors_c, reported_c=sensors_c, **fields
            ),
            estimate,
            [],
        )
        for second in range(1, seconds)
    ]
    return {report.kind: report.payload for report in monitor.report(steps, [])}


def active(*arguments, **condition):
    return watched(*arguments, **condition)["state"]["active_events"]


def test_the_soc_is_low_below_the_reserve_and_until_it_has_clearly_recovered():
    pack = described()
    monitor = Monitor(pack)
    assert active(pack, soc=0.11, monitor=monitor) == []
    assert active(pack, soc=0.09, monitor=monitor) == ["soc_low"]
    assert active(pack, soc=0.11, monitor=monitor) == ["soc_low"]
    assert active(pack, soc=0.14, monitor=monitor) == []
    assert active(described(limits=Limits(reserve_pct=30)), soc=0.25) == ["soc_low"]


@pytest.mark.parametrize(
    ("current_a", "temperature_c", "seconds", "stated", "is_alarm"),
    [
        (-3, -1, 100, Stated(), True),
        (-3, 5, 100, Stated(coldest_c=-2), True),
        (-3, 4, 100, Stated(), False),
        (3, -10, 100, Stated(), False),
        (-0.05, -10, 100, Stated(), False),
        (-3, -10, 15, Stated(), False),
    ],
    ids=["frost", "one cold sensor", "cool", "discharging", "an offset", "braking"],
)
def test_charging_below_freezing(current_a, temperature_c, seconds, stated, is_alarm):
    found = active(described(), seconds, current_a, temperature_c, stated=stated)
    assert found == ["charging_cold"] * is_alarm


@pytest.mark.parametrize(
    ("current_a", "limits", "stated", "is_alarm"),
    [
        (12, Limits(discharge_max_a=10), Stated(), True),
        (-12, Limits(discharge_max_a=10), Stated(), False),
        (10.3, Limits(discharge_max_a=10), Stated(), False),
        (-6, Limits(charge_max_a=10), Stated(charge_max_a=5), True),
        (6, Limits(), Stated(discharge_max_w=50), True),
        (70, Limits(), Stated(), False),
    ],
)
def test_a_current_over_the_configs_limit_or_the_bmss(current_a, limits, stated, is_alarm):
    found = active(described(limits=limits), current_a=current_a, stated=stated)
    assert found == ["current_high"] * is_alarm


def power_limits_w(limits=None, **condition):
    health = watched(described(limits=limits or Limits()), **condition)["health"]
    return health["charge_limit_w"], health["discharge_limit_w"]


def test_a_power_limit_is_unknown_where_nothing_bounds_the_current():
    assert np.isnan(power_limits_w()).all()


def test_a_power_limit_is_within_the_lower_of_the_configs_and_the_bmss():
    limits = Limits(charge_max_a=2, discharge_max_a=10)
    volts = 3 * 3.8
    assert power_limits_w(limits) == pytest.approx((2 * volts, 10 * volts), rel=0.06)
    stated = Stated(charge_max_a=4, discharge_max_a=5)
    assert power_limits_w(limits, stated=stated) == pytest.approx((2 * volts, 5 * volts), rel=0.06)
    charge_w, discharge_w = power_limits_w(stated=Stated(charge_max_w=30, discharge_max_a=0))
    assert (28 <= charge_w <= 30, discharge_w) == (True, 0)


def test_power_limits_fall_with_the_temperature_and_are_zero_beyond_it():
    limits = Limits(charge_max_a=4, discharge_max_a=4)
    mild_w = power_limits_w(limits)
    assert power_limits_w(limits, temperature_c=5)[0] == pytest.approx(mild_w[0] / 2, rel=0.06)
    assert power_limits_w(limits, temperature_c=-10) == (0, mild_w[1])
    assert power_limits_w(temperature_c=60) == (0, 0)
    assert power_limits_w(limits, stated=Stated(hottest_c=72)) == (0, 0)


@pytest.mark.parametrize(
    ("cells", "stationary", "talked_s", "is_missed"),
    [
        (16, None, 60, True),
        (16, False, 2 * DAY_S, False),
        (96, None, 3600, False),
        (96, None, 2 * DAY_S, True),
        (96, True, 60, True),
    ],
    ids=["48 V", "declared mobile", "a car", "a rack that never sleeps", "declared stationary"],
)
def test_silence_is_a_problem_only_for_a_stationary_pack(cells, stationary, talked_s, is_missed):
    pack = described(cells, stationary=stationary)
    monitor = Monitor(pack)
    watched(pack, 3, monitor=monitor, awake_s=talked_s)
    successor = Monitor(pack, monitor.kept, 10)
    state = watched(pack, monitor=successor, awake_s=None, current_a=math.nan)["state"]
    assert (state["quality"], state["stationary"]) == ("stale", is_missed)
    assert state["active_events"] == ["bus_silent", *["pack_silent"] * is_missed]
    assert active(pack, monitor=successor) == []
