"""One simulated home bank's history, and the ways in which programs export it."""

from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from gateway.core.model.chemistry import families
from gateway.inputs.cell_file import load_cell
from gateway.inputs.tables.folders import table_files
from gateway.inputs.tables.history.export import read_export
from gateway.inputs.tables.history.mending import mend
from gateway.inputs.tables.history.reader import History, battery_in
from gateway.inputs.tables.values import Hints
from gateway.lab.simulation.pack import Defects, SimulatedPack
from tests.support.packs import CELL

START_S, CAPACITY_AH, CELLS = 1_710_410_400, 50, 4


class Bank(NamedTuple):
    time_s: np.ndarray
    current_a: np.ndarray
    cells_v: np.ndarray
    soc_pct: np.ndarray

    def rows(self, keep):
        return Bank(*(column[keep] for column in self))


@cache
def bank():
    """Four hours at 10 s: a rest, a steady load, a changing one, a rest and a charge."""
    draw = np.random.default_rng(0)
    changing = np.repeat(draw.uniform(0, 20, 30), 6).round(1)
    currents_a = np.r_[[0] * 180, [10] * 360, changing, [0] * 360, [-12] * 360].astype(float)
    pack, rows = SimulatedPack(load_cell(CELL, CAPACITY_AH), CELLS, 0.8, 1, Defects()), []
    for row, current_a in enumerate(currents_a):
        cells_v = (pack.voltage_v(current_a) + draw.normal(0, 4e-4, CELLS)).round(3)
        rows.append((START_S + 10.0 * row, current_a, cells_v, 100 * pack.soc.mean()))
        pack.advance(10.0 * row, 10.0, current_a)
    return Bank(*map(np.array, zip(*rows, strict=True)))


def open_history(*paths, series=None, cell="auto", note=print, capacity_ah=CAPACITY_AH, **hints):
    hints = Hints(**hints, capacity_ah=capacity_ah)
    export = read_export(table_files([Path(path) for path in paths]), hints, note, lambda _: None)
    mend(export, note)
    battery = battery_in(export, hints, series, families(cell))
    return History(export, battery, hints, series, families(cell), note)


def read(*paths, **options):
    """A history's blocks joined, with what was found of it and the notes."""
    notes = []
    history = open_history(*paths, note=notes.append, **options)
    blocks, columns = [vars(block) for block in history.blocks()], {}
    for name, first in blocks[0].items():
        if first is not None:
            # The row that two blocks share has its future in the later one.
            parts = [np.array(block[name])[..., :-1] for block in blocks[:-1]]
            first = np.concatenate([*parts, blocks[-1][name]], axis=-1)
        columns[name] = first
    found = {name: getattr(history, name) for name in ("basis", "series", "titles")}
    return SimpleNamespace(**columns, **found, notes=" ".join(notes))


def iso(time_s):
    return datetime.fromtimestamp(time_s, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"


def save(path, header, lines):
    Path(path).write_text("\n".join([header, *lines, ""]))
    return Path(path)


def joined(*values):
    return ",".join(map(str, values))


def wide(table, path="wide.csv", reference_pct=None):
    cells = joined(*(f"cell_{n + 1}_v" for n in range(CELLS)))
    reference = table.soc_pct if reference_pct is None else reference_pct + 0 * table.soc_pct
    rows = zip(*table[:3], reference / 100, strict=True)
    lines = (joined(t, i, 25, *v, soc) for t, i, v, soc in rows)
    return save(path, f"time_s,current_a,temperature_c,{cells},soc_ref", lines)


def leaf_spy(table):
    header = (
        "Date/Time,Gids,SOC,AHr,Pack Volts,Pack Amps,Max CP mV,Min CP mV,Avg CP mV,CP mV Diff,"
        "Pack T1 F,Pack T1 C,Pack T3 F,Pack T3 C,CP1,CP2,CP3,CP4,12v Bat Amps,12v Bat Volts,"
        "epoch time,HVolt1,Motor Temp"
    )
    lines = []
    for t, i, v, soc in zip(*table, strict=True):
        local = datetime.fromtimestamp(t - 7 * 3600, UTC).strftime("%m/%d/%Y %H:%M:%S")
        mv = (1000 * v).round().astype(int)
        start = local, 153, int(soc * 1e4), 535495, v.sum(), i, mv.max(), mv.min(), mv.mean(), 9
        end = 1.5, 12.9, int(t), v.sum(), 76
        lines.append(joined(*start, 77, 25, "none", "none", *(mv * [1, -1, 1, -1]), *end))
    return save("leaf.csv", header, lines)


def sensors(table):
    """Entity, unit and values, as an ESPHome BMS has them among a house's other sensors."""
    ones = np.ones(len(table.time_s))
    return [
        *((f"jk_bms_cell_voltage_{n + 1}", "V", table.cells_v[:, n]) for n in range(CELLS)),
        *((f"jk_bms_cell_resistance_{n + 1}", "Ω", 1.05 * ones) for n in range(CELLS)),
        ("jk_bms_cell_voltage_5", "V", 0 * ones),
        ("jk_bms_min_cell_voltage", "V", table.cells_v.min(axis=1)),
        ("jk_bms_min_voltage_cell", "", 2 * ones),
        ("jk_bms_total_voltage", "V", table.cells_v.sum(axis=1).round(2)),
        ("jk_bms_current", "A", -table.current_a),
        ("jk_bms_balancing_current", "A", 0.4 * ones),
        ("jk_bms_temperature_sensor_1", "°C", 25 * ones),
        ("jk_bms_power_tube_temperature", "°C", 44 * ones),
        ("pv_current", "A", 7 * ones),
        ("grid_voltage", "V", 230 * ones),
    ]


def home_assistant(table):
    """Only changes are recorded, and the values of one poll are some milliseconds apart."""
    lines = [
        joined(f"sensor.{entity}", values[row], iso(table.time_s[row] + place / 200))
        for place, (entity, _, values) in enumerate(sensors(table))
        for row in np.flatnonzero(np.diff(values, prepend=np.inf))
    ]
    return save("ha.csv", "entity_id,state,last_changed", lines)


def influx_2(table):
    header = ",result,table,_start,_stop,_time,_value,_field,_measurement,domain,entity_id"
    lines = []
    for number, (entity, unit, values) in enumerate(sensors(table)):
        lines += ["", "#datatype,string,long", header] * (number % 5 == 4)
        span = iso(START_S), iso(START_S + 9e4)
        for t, value in zip(table.time_s, values, strict=True):
            lines.append(
                joined("", "", number, *span, iso(t), value, "value", unit, "sensor", entity)
            )
    return save("influx2.csv", f"#group,false,false\n#default,_result,,\n{header}", lines)


def influx_1(table):
    lines = (
        joined(unit, f"entity_id={entity}", f"{t:.0f}000000000", value)
        for entity, unit, values in sensors(table)
        for t, value in zip(table.time_s, values, strict=True)
    )
    return save("influx1.csv", "name,tags,time,value", lines)


def tagged(table):
    """Telegraf's way: one field for all cells, with the cell's number as a tag."""
    lines = []
    for t, i, v, _ in zip(*table, strict=True):
        lines += [joined(iso(t), i, "current", "bms", ""), joined(iso(t), 25, "temp", "bms", "")]
        lines += [joined(iso(t), 1000 * v[n], "voltage", "bms", n + 1) for n in range(CELLS)]
    return save("tagged.csv", "_time,_value,_field,_measurement,cell", lines)


def newest_first(table):
    rows = zip(*table.rows(slice(None, None, -1))[:3], strict=True)
    lines = (joined(iso(t), f"{-i} A", "77 °F", *(f"{x} V" for x in v)) for t, i, v in rows)
    return save(
        "grafana.csv", '"Time","Batteriestrom","Temperatur",Zelle 1,Zelle 2,Zelle 3,Zelle 4', lines
    )


def with_blanks(table):
    lines = []
    for t, i, v, _ in zip(*table, strict=True):
        lines += [
            joined(t, i, *[""] * 5),
            joined(t + 0.1, "", *v, ""),
            joined(t + 0.2, *[""] * 5, 25),
        ]
    return save("blanks.csv", "timestamp,Current,V1,V2,V3,V4,Temp", lines)
