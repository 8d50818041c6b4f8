import math

import numpy as np
import pytest

from gateway.app.pipelines import ReadingPipeline
from gateway.core.values.description import Sensor
from gateway.core.values.readings import Readings, Role
from tests.support.readings import described, row


def replayed(rows, holds_s=None):
    pack = described(period_s=1.0)
    pack.sensors[Role.BMS_SOC] = [Sensor("soc")]
    readings = Readings.of(rows)
    if holds_s:
        readings = Readings(*list(vars(readings).values())[:5], np.full(len(readings), holds_s))
    return [
        report.payload for report in ReadingPipeline(pack).take(readings) if report.kind == "state"
    ]


def rows_of(time_s, current_a, cell_v, soc_pct):
    return [*row(time_s, current_a, cell_v, cell_v, cell_v), (time_s, Role.BMS_SOC, 0, soc_pct)]


@pytest.mark.parametrize("seed", range(3))
def test_a_soc_that_wobbles_under_a_pulsing_load_is_one_sender(seed):
    wobble = np.random.default_rng(seed).choice([29, 33], 1000)
    rows = [
        r for t in range(1000) for r in rows_of(t, 2 * (t % 2), 3.7 - 0.01 * (t % 2), wobble[t])
    ]
    assert not any("two_senders" in state["active_events"] for state in replayed(rows))


@pytest.mark.parametrize("holds_s", [None, math.inf], ids=["samples", "held values"])
def test_two_senders_are_not_counted_and_end_when_one_goes(holds_s):
    def sent(time_s):
        is_other = time_s % 2 and time_s < 600
        return rows_of(time_s, 3.6, 3.9, 80) if is_other else rows_of(time_s, 3.6, 3.7, 30)

    states = replayed([r for time_s in range(700) for r in sent(time_s)], holds_s)
    blended = [state for state in states if "two_senders" in state["active_events"]]
    assert len(blended) > 550
    assert blended[-1]["charge_out_ah"] - blended[0]["charge_out_ah"] < 0.01
    assert "two_senders" not in states[-1]["active_events"]
