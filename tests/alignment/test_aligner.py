import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.core.alignment.aligner import Aligner
from gateway.core.values.readings import Readings, Role
from tests.support.readings import described, row


def aligned(rows, cuts=(), **keys):
    aligner, readings = Aligner(described(**keys)), Readings.of(rows)
    parts = np.split(np.arange(len(readings)), cuts)
    return [each for part in parts for each in aligner.align(readings[part])] + [aligner.finish()]


@given(st.integers(0, 999))
@settings(max_examples=10)
def test_each_current_holds_until_the_next_wherever_a_batch_ends(seed):
    random = np.random.default_rng(seed)
    gaps_s, currents_a = random.choice([0, 0.01, 0.3, 1.9], 100), random.uniform(-9, 9, 100)
    rows = [each for pair in zip(gaps_s.cumsum(), currents_a, strict=True) for each in row(*pair)]
    charges_as = [s.discharged_as for s in aligned(rows, np.sort(random.integers(100, size=9)))]
    assert sum(charges_as) == pytest.approx(currents_a[:-1] @ gaps_s[1:])
    assert charges_as == [s.discharged_as for s in aligned(rows)]


def test_a_cell_steps_to_its_own_reading_which_is_used_once():
    rows = [*row(0, 1), (0.25, Role.CELL, 0, 3.7), *row(0.5, 5), (0.75, Role.CELL, 1, 3.8)]
    first, second, _ = (s.sample for s in aligned([*rows, *row(2.5, 5)]))
    assert first.elapsed_s.tolist() == [0.25, 0.75, 1]
    assert first.current_a.tolist() == [1, 5, 5]
    assert first.mean_current_a == pytest.approx([1, 1.75 / 0.75, 3])
    assert second.elapsed_s.tolist() == [1.75, 1.25, 1]
    assert np.isnan(second.voltage_v).all()


def test_a_suspect_current_is_not_counted_but_adds_doubt():
    first = aligned([*row(0, 1), (0.5, Role.SUSPECT_CURRENT, 0, 201), *row(1.5, 1)])[0]
    assert (first.discharged_as, first.sample.current_variance_a2[0]) == (1, 200**2)


def test_a_silence_is_seen_from_the_time_and_the_last_current_is_not_held_through_it():
    steps = aligned([*row(0, 10, 3.7), *row(0.1, 10, 3.7), *row(1000, 0, 3.7), *row(1001, 0, 3.7)])
    assert [s.time_s for s in steps if s.awake_s is None] == [6, 1000]
    assert [s.time_s for s in steps if s.sample.after_gap] == [1, 1001]
    assert sum(s.discharged_as for s in steps) == 51


def test_a_slow_pace_is_learned_from_its_first_gap():
    steps = aligned([each for n in range(12) for each in row(20.0 * n, 1, 3.7)])
    assert all(s.awake_s and s.current_a == 1 for s in steps)
    assert steps[-1].time_s == 220
