"""A charge so slow that only one cell at a time moves by a millivolt."""

import numpy as np

from gateway.estimation.stage import PackEstimator
from gateway.estimation.witnesses.peers import Peers
from tests.support.readings import described, snapshot


def test_a_dragged_cell_is_withheld_after_a_long_slow_rise():
    pack = described(5)
    peers, estimate = Peers(pack), PackEstimator(pack).estimate()
    for sweep in range(1, 1000):
        cells_v = 3.6 + (sweep + np.arange(5)) // 5 / 1000
        peers.check(snapshot(10 * sweep, 0, *cells_v), estimate)
    cells_v[2] -= 0.1
    seen = peers.check(snapshot(10_000, 0, *cells_v), estimate).snapshot
    assert np.isnan(seen.sample.voltage_v).tolist() == [False, False, True, False, False]
