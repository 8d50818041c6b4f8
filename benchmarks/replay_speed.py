"""A whole replay against a loop that only reads and decodes: python -m benchmarks.replay_speed

With the folder DATA as its argument, it begins with a Tesla's recorded bus.
"""

import gzip
import struct
import sys
import tempfile
from itertools import chain
from pathlib import Path

import can
import cantools

from benchmarks.processes import measure
from benchmarks.tables import print_table
from gateway.core.bundled_files import DBCS
from gateway.lab.simulation import reference_bus

BASELINE = """
import sys, can, cantools
messages = {m.frame_id: m for m in cantools.database.load_file(sys.argv[2]).messages}
for frame in can.LogReader(sys.argv[1]):
    if message := messages.get(frame.arbitration_id):
        try:
            message.decode(frame.data)
        except cantools.database.DecodeError:
            pass
"""
PLAIN_CONFIG = """
[packs.plain]
cell = "generic-nmc"
capacity_ah = 50
cells = { signals = "Cell*" }
current = { signal = "Current" }
pack_voltage = "Voltage"
"""
_PLAIN_PACK_ID, _PLAIN_CELLS_ID, _PLAIN_PER_FRAME = 0x100, 0x200, 4


def make_plain(log: Path, config: Path, cell_count: int) -> None:
    """The same pack with no multiplexer, counter or CRC: the layout that cantools reads fastest."""

    def signal(name: str, slot: int, sign: str, scale: float, unit: str) -> str:
        return reference_bus.signal_line(name, f"{16 * slot}|16@1{sign}", scale, unit)

    dbc, plain, cells_mv = config.with_suffix(".dbc"), log.with_suffix(".plain"), []
    database = cantools.database.load_file(dbc)
    with can.LogReader(log) as reader, plain.open("w") as out:
        for frame in reader:
            values = database.decode_message(frame.arbitration_id, frame.data)
            stamp = f"({frame.timestamp:.6f}) can0"
            if frame.arbitration_id == reference_bus.PACK_ID:
                raw = round(values["PackCurrent"] * 50), round(values["PackVoltage"] * 10), 0
                data = struct.pack("<hHI", *raw)
                out.write(f"{stamp} {_PLAIN_PACK_ID:X}#{data.hex().upper()}\n")
            elif frame.arbitration_id == reference_bus.CELLS_ID:
                for name in sorted(name for name in values if name.startswith("Cell_")):
                    cells_mv.append(round(1000 * values[name]))
                    if len(cells_mv) == _PLAIN_PER_FRAME:
                        can_id = _PLAIN_CELLS_ID + int(name[5:]) // _PLAIN_PER_FRAME - 1
                        data, cells_mv = struct.pack("<4H", *cells_mv), []
                        out.write(f"{stamp} {can_id:X}#{data.hex().upper()}\n")
    plain.replace(log)
    layout = ['VERSION ""', "BS_:", "BU_: BMS Gateway", f"BO_ {_PLAIN_PACK_ID} Pack: 8 BMS"]
    layout += [signal("Current", 0, "-", 0.02, "A"), signal("Voltage", 1, "+", 0.1, "V")]
    for cell in range(cell_count):
        group, slot = divmod(cell, _PLAIN_PER_FRAME)
        layout += [] if slot else [f"BO_ {_PLAIN_CELLS_ID + group} Group{group}: 8 BMS"]
        layout.append(signal(f"Cell{cell + 1}", slot, "+", 0.001, "V"))
    dbc.write_text("\n".join(layout) + "\n")
    config.write_text(f'{PLAIN_CONFIG}dbc = "{dbc.name}"\n')


def row(folder: Path, bus: str, cells: int, hours: int, rounds: int) -> tuple[object, ...]:
    log, config = (folder / f"{bus}-{cells}.{ending}" for ending in ("log", "toml"))
    pack = "--cells", cells, "--duration-s", 3600 * hours
    measure("-m", "gateway", "simulate", "-o", log, "--config-out", config, *pack)
    if bus == "plain":
        make_plain(log, config, cells)
    return (
        bus,
        cells,
        f"{hours} h",
        *compared(log, config.with_suffix(".dbc"), rounds, "--config", config),
    )


def tesla_row(folder: Path, data: Path) -> tuple[object, ...]:
    """A drive of three minutes, repeated for an hour."""
    with gzip.open(data / "can/tesla_model_s/drive_2017-02-19_retimed.log.gz", "rt") as lines:
        frames = [line[1:].partition(")") for line in lines]
    drive_s, log = float(frames[-1][0]), folder / "tesla.log"
    with log.open("w") as out:
        for lap in range(round(3600 / drive_s)):
            out.writelines(f"({float(at) + lap * drive_s:.6f}){rest}" for at, _, rest in frames)
    figures = compared(log, DBCS / "tesla-model-s.dbc", 9, "--profile", "tesla-model-s")
    return "Tesla Model S", 96, "1 h", *figures


def compared(log: Path, dbc: Path, rounds: int, *source: object) -> tuple[object, ...]:
    # Taking turns, the two meet the same load from the machine's neighbours.
    pairs = [
        (
            measure("-m", "gateway", "replay", log, *source, "-o", log.with_name("out.jsonl")),
            measure("-c", BASELINE, log, dbc),
        )
        for _ in range(rounds)
    ]
    ours, bare = map(min, zip(*pairs, strict=True))
    ratios = sorted(replay.wall_s / baseline.wall_s for replay, baseline in pairs)
    return (
        f"{ours.wall_s:.1f} s",
        f"{bare.wall_s:.1f} s",
        ours.wall_s / bare.wall_s,
        f"{ratios[0]:.2f} to {ratios[-1]:.2f}",
        f"{ours.peak_mb:.0f} MB",
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as work:
        cases = (
            ("reference", 96, 1, 9),
            ("reference", 960, 1, 3),
            ("reference", 96, 10, 3),
            ("plain", 96, 1, 9),
        )
        heads = ("Bus", "Cells", "Log", "Replay", "Baseline", "Ratio", "By round", "Peak memory")
        recorded = (tesla_row(Path(work), Path(data)) for data in sys.argv[1:])
        simulated = (row(Path(work), *case) for case in cases)
        print_table("Whole processes", heads, chain(recorded, simulated))
