from types import SimpleNamespace

import numpy as np

from gateway.estimation.witnesses.frozen import FrozenVoltage
from tests.support.readings import described, snapshot


def test_a_voltage_that_ignores_a_step_in_load_is_taken_out_and_named():
    witness, previous = FrozenVoltage(described(2)), SimpleNamespace(r0_ohm=np.full(2, 0.01))
    witness.check(snapshot(1, 0, 3.7, 3.7), previous)
    checked = [witness.check(snapshot(n, 10, 3.6, 3.7), previous) for n in range(2, 12)]
    assert [np.isnan(c.snapshot.sample.voltage_v).tolist() for c in checked] == (
        [[False, False]] * 5 + [[False, True]] * 5
    )
    count, verdict = checked[-1].findings
    assert (count.origin, count.cause, verdict.holds, verdict.cell) == ("cells", "frozen", True, 1)


def test_a_voltage_that_a_charger_holds_still_is_not_frozen():
    witness, previous = FrozenVoltage(described(2)), SimpleNamespace(r0_ohm=np.full(2, 0.01))
    checked = [witness.check(snapshot(n, -10 + n / 4, 4.2, 4.2), previous) for n in range(1, 40)]
    assert all(np.isfinite(c.snapshot.sample.voltage_v).all() for c in checked)
    assert not any(finding.holds for c in checked for finding in c.findings)
