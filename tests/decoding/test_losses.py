from collections import Counter

import numpy as np

from gateway.core.values.findings import Count
from gateway.inputs.can.decoding.losses import LossCounter
from gateway.inputs.can.decoding.sequence import Arrivals, Stream


def totals(times_s, damaged_s=()):
    counter = LossCounter([Stream("m", period_s=1.0)])
    arrivals = Arrivals(list(range(len(times_s))), times_s, damaged_s=list(damaged_s))
    _, findings = counter.count({0: arrivals}, np.sort([*times_s, *damaged_s]), times_s[-1])
    found = Counter()
    for finding in findings + counter.finish():
        if isinstance(finding, Count):
            found[finding.total] += finding.amount
    return found


def test_the_worked_example_of_the_manual():
    assert totals([0, 1, 2.9, 3]) == {"frames": 4}
    assert totals([0, 1, 2.9, 3, 5, 6, 7]) == {"frames": 7, "missing": 1}


def test_the_hole_of_a_damaged_frame_is_not_also_a_loss():
    assert totals([0, 1, 2, 3, 5, 6, 7], damaged_s=[4])["missing"] == 0


def test_a_silent_bus_loses_nothing():
    assert totals([0, 1, 2, 3, 60, 61, 62, 63]) == {"frames": 8}
