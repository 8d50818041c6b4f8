import numpy as np
import pytest

from gateway.core.checks.screens.screen import Screen
from gateway.core.values.findings import Count
from gateway.core.values.readings import Readings, Role
from tests.support.readings import described, row


@pytest.fixture(params=["whole", "by group"])
def screened(request):
    def run(*groups):
        screen = Screen(described())
        whole = [[each for group in groups for each in group]]
        out = [
            screen.screen(Readings.of(b)) for b in (whole if request.param == "whole" else groups)
        ]
        roles = np.concatenate([readings.role for readings, _ in out])
        marked = {n: Role(role) for n, role in enumerate(roles) if role > Role.BMS_SOC}
        return marked, [finding for _, findings in out for finding in findings]

    return run


def test_a_cell_that_leaves_its_group_is_refused_but_a_common_move_is_not(screened):
    groups = row(0, 0, 3.7, 3.7, 3.7), row(1, 9, 3.6, 3.6, 3.6), row(2, 9, 3.6, 3.9, 3.6)
    assert screened(*groups) == ({10: Role.UNUSABLE}, [Count(2, "cells", "corrupt", "spike")])


@pytest.mark.parametrize(("next_a", "spikes"), [(200, 0), (1, 1)])
def test_a_wild_current_is_suspect_and_a_spike_unless_the_next_agrees(screened, next_a, spikes):
    marked, findings = screened(row(0, 1), row(0.1, 200), row(0.2, next_a))
    assert marked == {1: Role.SUSPECT_CURRENT}
    assert findings == [Count(0.2, "shunt", "corrupt", "spike")] * spikes


def test_a_jump_in_temperature_stands_from_its_second_reading(screened):
    groups = ([(n, Role.TEMPERATURE, 0, value)] for n, value in enumerate([20, 35, 36]))
    assert screened(*groups) == ({1: Role.UNUSABLE}, [Count(1, "heat", "corrupt", "spike")])
