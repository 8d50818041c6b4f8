from types import SimpleNamespace

import numpy as np

from gateway.estimation.frozen import FrozenVoltage
from tests.support.readings import described, snapshot


def test_a_voltage_that_ignores_a_step_in_load_is_taken_out_and_named():
    witness, previous = FrozenVoltage(described(2)), SimpleNamespace(r0_ohm=np.full(2, 0.01))
    witness.check(snapshot(1, 0, 3.7, 3.7), previous)
    checked = [witness.check(snapshot(n, 10, 3.6, 3.7), previous) for n in range(2, 12)]
    assert [np.isnan(s.sample.voltage_v).tolist() for s, _ in checked] == (
        [[False, False]] * 5 + [[False, True]] * 5
    )
    count, verdict = checked[-1][1]
    assert (count.origin, count.cause, verdict.holds, verdict.cell) == ("cells", "frozen", True, 1)
