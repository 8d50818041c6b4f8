"""Simulated runs whose outputs are kept in `golden.json`.

After a change that is meant to move the results, and once the measured scores have been seen to
hold, write them anew with: python -m tests.guards.scenarios
"""

import json
from pathlib import Path

import numpy as np

from gateway.core.learning.inline import fit_at_once
from gateway.core.monitor.payloads import to_json
from gateway.lab.simulation.faults import FRAME_FAULTS, FaultInjector
from gateway.lab.simulation.pack import Defects
from gateway.lab.simulation.sensor_faults import Spell
from tests.support.packs import bms, pipeline, run

GOLDEN = Path(__file__).with_name("golden.json")
LFP = "a123-apr18650"
KEPT_STATES = 12
STATE_FIELDS = (
    "time",
    "soc_pct",
    "soc_sigma_pct",
    "soc_min_pct",
    "capacity_ah",
    "current_offset_a",
    "voltage_v",
    "cell_min_v",
    "energy_out_kwh",
    "quality",
)


def drive_on_a_lossy_bus():
    source = bms(cells=8, defects=Defects(resistance_share={3: 1.6}))
    injector = FaultInjector(dict.fromkeys(FRAME_FAULTS, 0.002), 1)
    return pipeline(), injector.apply(source.frames(700))


def lying_sensors():
    spells = Spell("balancing", 200, 500), Spell("current_dropout", 900, 1020)
    source = bms(soc=0.95, cell=LFP, spells=spells, current_period_s=1.0, sweep_s=1.0)
    return pipeline(cell=LFP, estimator={"step_s": 2}), source.frames(1600)


def learning_from_a_nameplate():
    def load_a(time_s, soc):
        is_charging = 2 < time_s / 3600 % 5 < 4.6
        return -14.0 * (soc < 0.995) if is_charging else 16 + 10 * np.sign(np.sin(time_s / 200))

    source = bms(cells=3, soc=0.9, load=load_a, current_period_s=30.0, sweep_s=30.0)
    limits = {"cell_min_v": 2.5, "cell_max_v": 4.2}
    pack = pipeline(cell="auto", limits=limits, estimator={"step_s": 30})
    pack.learn_with(fit_at_once)
    return pack, source.frames(7 * 3600)


SCENARIOS = {
    each.__name__: each for each in (drive_on_a_lossy_bus, lying_sensors, learning_from_a_nameplate)
}


def outputs(name):
    """A flat table of what the run published."""
    found = json.loads(to_json(run(*SCENARIOS[name]())))
    table = {f"{kind} count": len(payloads) for kind, payloads in found.items()}
    places = np.linspace(0, len(found["state"]) - 1, KEPT_STATES).astype(int)
    for field in STATE_FIELDS:
        table[f"state {field}"] = [found["state"][place][field] for place in places]
    table["events"] = [f"{e['time']:.0f} {e['event']} {e['phase']}" for e in found["events"]]
    for kind, field in (
        ("cells", "soc_pct"),
        ("cells", "tau1_s"),
        ("health", "cell_resistance_pct"),
        ("health", "energy_kwh"),
        ("bus", "causes"),
    ):
        table[f"last {kind} {field}"] = found[kind][-1][field]
    table["first smoothed soc_pct"] = found["smoothed"][0]["soc_pct"][::10]
    return table


if __name__ == "__main__":
    entries = (
        f"{json.dumps(f'{name}: {key}')}: {json.dumps(value)}"
        for name in SCENARIOS
        for key, value in outputs(name).items()
    )
    GOLDEN.write_text("{\n" + ",\n".join(entries) + "\n}\n")
