import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.alignment.current import CurrentIntegrator
from gateway.decoding.readings import NO_READINGS, Readings
from gateway.settings.pack import Current


def counted(times_s, currents_a, cuts=()):
    """The charge up to the last reading, and the faults."""
    integrator, faults = CurrentIntegrator(Current(signal="I"), capacity_ah=10), {}
    integrator.step_to(times_s[0])
    integrator.set_asleep(False)
    places = np.arange(len(times_s))
    readings = Readings(places, np.array(times_s, float), 0 * places, np.array(currents_a, float))
    for rows in np.split(places, cuts):
        integrator.take(readings.select(rows), NO_READINGS, faults)
        integrator.reach(math.inf)
    return integrator.step_to(times_s[-1]), faults


@given(st.integers(0, 999))
def test_each_reading_holds_until_the_next_or_for_two_seconds(seed):
    random = np.random.default_rng(seed)
    gaps_s = random.choice([0, 0.01, 0.3, 1.9, 7], 200)
    currents_a = random.uniform(-9, 9, 200) * (random.random(200) < 0.9)
    charge_as, faults = counted(gaps_s.cumsum(), currents_a, np.sort(random.integers(200, size=9)))
    assert charge_as == pytest.approx(currents_a[:-1] @ np.minimum(gaps_s[1:], 2))
    assert not faults


@pytest.mark.parametrize("cuts", [(), (2,), (1, 2, 3)])
def test_a_wild_jump_counts_from_its_own_time_and_only_if_the_next_reading_bears_it_out(cuts):
    times_s = [0, 0.1, 0.2, 0.3]
    assert counted(times_s, [1, 200, 200, 200], cuts) == (pytest.approx(40.1), {})
    assert counted(times_s, [1, 200, 1, 1], cuts) == (pytest.approx(0.3), {2: "spike"})
