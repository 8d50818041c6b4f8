from types import SimpleNamespace

import numpy as np

from gateway.core.checks.cell_voltage import FrozenCells, Peers
from gateway.core.estimation.pack import PackEstimator
from gateway.core.values.findings import SOUND, Count
from tests.support.readings import described, snapshot


def frozen(snapshots, cells=2):
    check, previous = FrozenCells(), SimpleNamespace(r0_ohm=np.full(cells, 0.01))
    return [check.check(described(cells), each, previous) for each in snapshots]


def test_a_voltage_that_ignores_a_step_in_load_is_taken_out_and_named_and_counted_once():
    found = frozen([snapshot(1, 0, 3.7, 3.7), *(snapshot(n, 10, 3.6, 3.7) for n in range(2, 99))])
    assert [(np.zeros(2, bool) | status.rejected_cells).tolist() for status in found[1:11]] == (
        [[False, False]] * 5 + [[False, True]] * 5
    )
    (verdict,) = found[-1].findings
    assert (verdict.event, verdict.holds, verdict.cell) == ("voltage_frozen", True, 1)
    counts = [each for status in found for each in status.findings if isinstance(each, Count)]
    assert [(count.origin, count.cause) for count in counts] == [("cells", "frozen")]


def test_a_voltage_that_a_charger_holds_still_is_not_frozen():
    found = frozen(snapshot(n, -10 + n / 4, 4.2, 4.2) for n in range(1, 40))
    assert all(status is SOUND for status in found)


def test_a_cell_that_its_balancer_holds_is_not_frozen():
    rising_v = np.linspace(3.40, 3.47, 60)
    found = frozen((snapshot(n, -1, v, v + 0.001, 3.47) for n, v in enumerate(rising_v)), 3)
    assert all(status is SOUND for status in found)


def test_a_dragged_cell_is_withheld_after_a_rise_that_moved_one_cell_at_a_time():
    pack = described(5)
    peers, estimate = Peers(), PackEstimator.first(pack).estimate
    for sweep in range(1, 1000):
        cells_v = 3.6 + (sweep + np.arange(5)) // 5 / 1000
        peers.check(pack, snapshot(10 * sweep, 0, *cells_v), estimate)
    cells_v[2] -= 0.1
    status = peers.check(pack, snapshot(10_000, 0, *cells_v), estimate)
    assert status.rejected_cells.tolist() == [False, False, True, False, False]
