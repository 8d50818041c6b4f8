"""On a slow bus a reading is old by the time of its step, and `revised` must not be late by it."""

import numpy as np

from tests.support.packs import bms, pipeline, run


def test_revised_follows_the_live_soc_with_no_lag():
    """At 1 C a minute is 1.7 points. The steps fall just before each new reading."""
    source = bms(soc=0.9, load=lambda *_: 50.0, current_period_s=60, sweep_s=60)
    found = run(pipeline(estimator={"step_s": 60, "learn": False}), source.frames(2400))
    live = np.array([(s["time"], s["soc_pct"]) for s in found["state"] if s["soc_pct"]]).T
    revised = found["revised"][-1]
    apart = np.interp(revised["times"], *live) - revised["soc_pct"]
    assert np.abs(apart[-4:]).max() < 0.5
