"""A change that is not meant to move the results does not."""

import json

import pytest

from tests.guards.scenarios import GOLDEN, SCENARIOS, outputs


@pytest.mark.parametrize("name", SCENARIOS)
def test_outputs_are_the_golden_ones(name):
    stored = json.loads(GOLDEN.read_text()).items()
    golden = {key.partition(": ")[2]: value for key, value in stored if key.startswith(name)}
    found = outputs(name)
    assert found.keys() == golden.keys()
    for key, value in golden.items():
        is_text = key in ("events", "state quality")
        # Processors round differently.
        assert found[key] == (value if is_text else pytest.approx(value, rel=1e-4, abs=0.011)), key
