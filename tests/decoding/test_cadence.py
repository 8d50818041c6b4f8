import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.inputs.can.decoding.cadence import Cadence


def lost(times_s, counts=None, modulus=0, period_s=None):
    cadence = Cadence(period_s, modulus)
    places = range(len(times_s))
    skips = [(counts[n] - counts[n - 1] - 1) % modulus if modulus else 0 for n in places]
    cadence.see(times_s, skips)
    cadence.pause()
    return cadence.lost


@given(
    st.sets(st.integers(20, 580), max_size=40),
    st.sampled_from([0.01, 0.1, 5.0]),
    st.sampled_from([0, 4, 15, 256]),
)
def test_every_lost_frame_is_counted_once(gone, period_s, modulus):
    jitter = random.Random(1)
    kept = [n for n in range(600) if n not in gone]
    times_s = [(n + jitter.uniform(-0.1, 0.1)) * period_s for n in kept]
    assert lost(times_s, kept, modulus) == len(gone)


def test_a_burst_longer_than_the_counter_is_counted_whole():
    kept = [*range(100), *range(141, 300)]
    assert lost([0.01 * n for n in kept], kept, 4) == 41


def test_swapped_frames_are_no_loss():
    for place in range(20, 90):
        order = list(range(200))
        order[place : place + 2] = place + 1, place
        assert lost([0.01 * n for n in range(200)], order, 4) == 0


@pytest.mark.parametrize(
    "times_s",
    [
        [0.01 * max(n, 104 if 100 <= n < 104 else 0) for n in range(300)],
        [n // 4 + 0.002 * (n % 4) for n in range(300)],
    ],
    ids=["a late batch", "bursts"],
)
def test_irregular_timing_is_no_loss(times_s):
    assert lost(times_s) == 0


@pytest.mark.parametrize("modulus", [0, 16])
def test_a_fast_stream_stamped_on_arrival_in_batches_is_no_loss(modulus):
    times_s = [n // 24 * 0.003 + n % 24 * 1e-5 for n in range(8000)]
    assert lost(times_s, range(8000), modulus) == 0


def test_a_new_rate_is_learned():
    times_s = [0.01 * n for n in range(60)] + [0.59 + 0.1 * n for n in range(1, 400)]
    assert lost(times_s) == lost(times_s[:120]) < 16 * 9


def test_a_stream_that_stops_is_counted_as_it_goes_and_not_twice():
    cadence = Cadence(1.0)
    cadence.see(range(10), [0] * 10)
    assert not cadence.overdue(12)
    assert cadence.overdue(30)
    assert cadence.lost == 20
    cadence.see(range(40, 60), [0] * 20)
    assert cadence.lost == 30
