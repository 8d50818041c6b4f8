import numpy as np
import pytest

from gateway.core.estimation.pack import PackEstimator
from gateway.core.monitor.monitor import Monitor
from gateway.core.values.estimate import Step
from gateway.core.values.findings import Verdict
from tests.support.readings import described, snapshot

PACK = described()
ESTIMATE = PackEstimator.first(PACK).take(snapshot(0, 0, 3.8, 3.8, 3.8)).estimate


def shown(monitor, times_s, second_v, findings=()):
    """The second cell's reading is reported, and kept from the filter."""
    steps = []
    for time_s in times_s:
        seen = snapshot(time_s, 0, 3.8, np.nan, 3.8)
        steps.append(Step(seen._replace(reported_v=np.array([3.8, second_v, 3.8])), ESTIMATE, []))
    events = [r.payload for r in monitor.report(steps, findings) if r.kind == "events"]
    return [(e["event"], e["phase"], e["cell"]) for e in events if e["event"] != "voltage_missing"]


def restarted(monitor):
    return Monitor(PACK, monitor.kept, 100)


@pytest.mark.parametrize("between", [lambda monitor: monitor, restarted])
def test_an_alarm_ends_only_when_its_own_cell_is_seen_back_inside(between):
    monitor = Monitor(PACK)
    assert shown(monitor, range(1, 10), 5.5) == [("voltage_high", "start", 2)]
    monitor = between(monitor)
    assert shown(monitor, range(10, 1000, 5), np.nan) == []
    assert shown(monitor, range(1000, 1020), 3.8) == [("voltage_high", "end", 2)]


def test_a_fault_that_is_not_found_again_after_a_restart_gets_its_end():
    monitor = Monitor(PACK)
    shown(monitor, [1], 3.8, [Verdict("two_senders", True), Verdict("bus_off", True)])
    monitor = restarted(monitor)
    assert shown(monitor, range(1, 500, 50), 3.8, [Verdict("bus_off", True)]) == []
    assert shown(monitor, [700], 3.8) == [("two_senders", "end", None)]
