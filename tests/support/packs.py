import json
from pathlib import Path

import numpy as np

from gateway.app.pipelines import Pipeline
from gateway.app.settings import build_settings
from gateway.core.values.recording import Recording
from gateway.inputs.can.frame import Frames
from gateway.inputs.cell_file import load_cell
from gateway.inputs.config.profiles import merge
from gateway.lab.simulation.bms import Sensors, SimulatedBms
from gateway.lab.simulation.loads import Drive
from gateway.lab.simulation.pack import Defects, SimulatedPack

ROOT = Path(__file__).parents[2]
CELL = "samsung-inr18650-20r"


def pipeline(profile="reference", **keys):
    base = (
        {"profile": profile, "cell": CELL, "capacity_ah": 50}
        if profile
        else {"cell": CELL, "capacity_ah": 50}
    )
    return Pipeline(
        "p", build_settings({"packs": {"p": merge(base, keys)}}, Path(), "test").packs["p"]
    )


def bms(cells=6, soc=0.7, load=None, defects=None, cell=CELL, seed=1, **sensors):
    truth = SimulatedPack(load_cell(cell, 50), cells, soc, seed, defects or Defects())
    return SimulatedBms(
        truth, load or Drive(50, seed), 50, Sensors(**{"current_period_s": 0.1} | sensors), seed
    )


def run(pack, frames):
    """Payloads by kind."""
    found = {}
    for report in pack.feed(Frames.of(frames)) + pack.finish():
        found.setdefault(report.kind, []).append(report.payload)
    return found


def started(found):
    return [e["event"] for e in found.get("events", []) if e["phase"] != "end"]


def read_output(path):
    found = {}
    for line in Path(path).read_text().splitlines():
        entry = json.loads(line)
        found.setdefault(entry["topic"].split("/")[-1], []).append(entry["payload"])
    return found


def lab_test(rows=1500, soc=1.0, seed=1, step_s=1.0, cell=CELL, capacity_ah=2.0, load=None):
    """A simulated cell as a cycler would record it."""
    pack = SimulatedPack(load_cell(cell, capacity_ah), 1, soc, seed, Defects({0: 1.0}, {0: 1.0}))
    pack.soc[:] = soc
    load, table = load or Drive(capacity_ah, seed), []
    for row in range(rows):
        current_a = round(load(row * step_s, pack.soc[0]), 4)
        pack.advance(0, step_s * (row > 0), current_a)
        table.append(
            (row * step_s, current_a, round(pack.voltage_v(current_a)[0], 4), 25.0, pack.soc[0])
        )
    return Recording("test", *np.array(table).T.copy())


def save_test(test, path, reference=True):
    columns = [test.time_s, test.current_a, test.voltage_v, test.temperature_c, test.reference_soc]
    names = ["time_s", "current_a", "voltage_v", "temperature_c", "soc_ref"][: 4 + reference]
    np.savetxt(
        path, np.array(columns[: len(names)]).T, "%.5f", ",", header=",".join(names), comments=""
    )
    return path


def write_dbc(path, *lines):
    Path(path).write_text("\n".join(['VERSION ""', "BS_:", "BU_: A", *lines, ""]))
    return str(path)


def signal(name, layout, scale="0.001,0", unit="V", limits="0|0"):
    return f' SG_ {name} : {layout} ({scale}) [{limits}] "{unit}" A'


def words(*values):
    return b"".join(int(value).to_bytes(2, "little", signed=value < 0) for value in values)
