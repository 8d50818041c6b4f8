"""The same state and block give the same result, and the state that was given stays as it was."""

import numpy as np
import pytest

from gateway.core import pipeline as pure
from gateway.core import restart
from gateway.core.learning.inline import fit_at_once
from gateway.core.monitor.payloads import to_json
from gateway.inputs.can.frame import Frames
from gateway.lab.simulation.sensor_faults import SENSOR_FAULTS, Spell
from gateway.store import codec
from tests.support.packs import bms, pipeline


def outcome(state, outputs):
    return [to_json(each.payload) for each in outputs.reports], outputs.journal, stored(state)


def stored(state):
    return codec.to_bytes(restart.kept(state), is_exact=True)


def assert_pure(pack, frames, block_count):
    """Each block is stepped at once, and again when all the later ones have been."""
    frames, state, trail = Frames.of(frames), pack.state, []
    for rows in np.array_split(np.arange(len(frames)), block_count):
        block, before = pack.inputs.decode(frames[rows[0] : rows[-1] + 1]), stored(state)
        after, outputs = pure.step(pack.model, state, *block)
        trail.append((state, before, block, repr(outcome(after, outputs))))
        pure.finish(pack.model, after)
        state = after
    for earlier, before, block, first in trail:
        assert stored(earlier) == before
        assert repr(outcome(*pure.step(pack.model, earlier, *block))) == first
    return state


@pytest.mark.parametrize("fault", SENSOR_FAULTS)
def test_under_each_sensor_fault(fault):
    source = bms(spells=(Spell(fault, 120, 330),), current_period_s=1.0, sweep_s=1.0)
    assert_pure(pipeline(estimator={"step_s": 2}), source.frames(420), 9)


def test_over_the_adoption_of_a_model():
    pack = pipeline(cell="auto", estimator={"step_s": 10})
    pack.learn_with(fit_at_once)
    source = bms(soc=0.9, current_period_s=2.5, sweep_s=10.0)
    assert assert_pure(pack, source.frames(5000), 6).estimator.under.model.source == "learned"


def test_with_one_of_the_papers_methods():
    pack = pipeline(estimator={"step_s": 2, "method": "ekf"})
    assert_pure(pack, bms(current_period_s=1.0, sweep_s=1.0).frames(200), 4)
