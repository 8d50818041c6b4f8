import gzip
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import chain, count
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import click

from gateway.app.cli import options
from gateway.app.cli.console import note, progress
from gateway.core.errors import InputError
from gateway.outputs.files import (
    keeping_backup,
    refuse_overwriting,
    refuse_sharing,
    replacing,
    write_text,
)

if TYPE_CHECKING:
    from gateway.inputs.can.frame import Frame
    from gateway.lab.simulation.bms import SimulatedBms
    from gateway.lab.simulation.sensor_faults import Spell

_LOG_START_S = 1_700_000_000.0
_CELL_NUMBER = click.IntRange(min=1)


@click.command()
@click.option(
    "-o", "--output", type=options.OUTPUT, help="A candump log; zipped if it ends in .gz."
)
@click.option("--channel", help="Transmit on this bus in real time instead, as in vcan0.")
@click.option("--interface", default="socketcan", help="python-can's name for that bus's driver.")
@click.option("--truth", type=options.OUTPUT, help="A CSV of the true SoC.")
@click.option(
    "--config-out",
    type=options.OUTPUT,
    help="A config, with a DBC beside it, that reads this pack.",
)
@click.option("--cells", type=click.IntRange(1, 2000), default=16)
@click.option("--cell", default="generic-nmc", metavar="NAME_OR_FILE")
@click.option("--capacity-ah", type=options.Within(0.01, 2000), default=50.0)
@click.option("--initial-soc-pct", type=options.PERCENT, default=80.0)
@click.option("--load", type=click.Choice(["drive", "solar"]), default="drive")
@click.option(
    "--recording", type=options.INPUT, help="Play this lab file as every cell, instead of a model."
)
@click.option("--duration-s", type=options.POSITIVE, help="Default: 600, or the whole recording.")
@click.option(
    "--sweep-s", type=options.Within(0.01, 3600), default=1.0, help="Time to send all cells."
)
@click.option("--current-period-s", type=options.Within(1e-4, 3600), default=0.01)
@click.option("--current-offset-a", type=options.Within(-1000, 1000), default=0.0)
@click.option("--dead-band-a", type=options.Within(min=0), default=0.0)
@click.option(
    "--fault",
    "faults",
    multiple=True,
    metavar="NAME=CHANCE",
    callback=options.pairs(*options.FAULT_NAMES),
    help=f"Chance a frame of: {', '.join(options.FAULT_NAMES)}.",
)
@click.option(
    "--sensor-fault",
    "sensor_faults",
    multiple=True,
    metavar="NAME[=FROM_S:UNTIL_S]",
    help="A sensor lies, always or for that time, as in sense_wire=60:300 or current_reversed.",
)
@click.option("--stuck-cell", type=_CELL_NUMBER, help="Its sensor sticks after 10 s.")
@click.option("--small-cell", type=_CELL_NUMBER, help="Has 15 % less capacity.")
@click.option("--resistive-cell", type=_CELL_NUMBER, help="Has 50 % more resistance.")
@click.option("--leaky-cell", type=_CELL_NUMBER, help="Loses one point a day.")
@click.option("--seed", type=click.IntRange(min=0), default=0)
def simulate(
    output: Path | None,
    channel: str | None,
    interface: str,
    truth: Path | None,
    config_out: Path | None,
    cells: int,
    cell: str,
    capacity_ah: float,
    initial_soc_pct: float,
    load: str,
    recording: Path | None,
    duration_s: float | None,
    sweep_s: float,
    current_period_s: float,
    current_offset_a: float,
    dead_band_a: float,
    faults: dict[str, str],
    sensor_faults: tuple[str, ...],
    stuck_cell: int | None,
    small_cell: int | None,
    resistive_cell: int | None,
    leaky_cell: int | None,
    seed: int,
) -> None:
    """Put a simulated or measured pack on the reference bus (profile `reference`)."""
    from gateway.inputs.cell_file import load_cell
    from gateway.lab.simulation.bms import Sensors, SimulatedBms
    from gateway.lab.simulation.faults import FaultInjector
    from gateway.lab.simulation.loads import LOADS
    from gateway.lab.simulation.pack import Defects, MeasuredPack, SimulatedPack

    if bool(output) == bool(channel):
        raise InputError("give either -o LOG or --channel NAME.")
    if max(n or 0 for n in (stuck_cell, small_cell, resistive_cell, leaky_cell)) > cells:
        raise InputError(
            f"the pack has {cells} cells. Choose a faulty cell among them, or raise --cells."
        )
    dbc_out = _dbc_beside(config_out, cells) if config_out else None
    refuse_sharing(output, truth, config_out, dbc_out)
    for target in (output, truth, config_out):
        refuse_overwriting(target, recording, options.cell_file(cell))
    injector = FaultInjector(_chances(faults), seed)
    stuck = stuck_cell - 1 if stuck_cell else None
    sensors = Sensors(
        sweep_s,
        current_period_s,
        current_offset_a=current_offset_a,
        dead_band_a=dead_band_a,
        stuck_cell=stuck,
        spells=tuple(map(_spell, sensor_faults)),
    )
    model = load_cell(cell, capacity_ah)
    if recording:
        from gateway.inputs.tables.cycler import Hints, read_recording

        test = read_recording(recording, Hints(capacity_ah=capacity_ah), note)
        measured = MeasuredPack(test, cells)
        bms = SimulatedBms(measured, measured.current_a, capacity_ah, sensors, seed)
        duration_s = min(duration_s or 1e12, float(test.time_s[-1] - test.time_s[0]))
    else:
        defects = Defects(
            *(
                {n - 1: size} if n else {}
                for n, size in ((small_cell, 0.85), (resistive_cell, 1.5), (leaky_cell, 0.01))
            )
        )
        pack = SimulatedPack(model, cells, initial_soc_pct / 100, seed, defects)
        bms = SimulatedBms(pack, LOADS[load](capacity_ah, seed), capacity_ah, sensors, seed)
        duration_s = duration_s or 600.0
    if config_out and dbc_out:
        _write_config(config_out, dbc_out, cells, cell, capacity_ah)
    with ExitStack() as stack:
        truth_stream = stack.enter_context(replacing(truth)) if truth else None
        frames = injector.apply(_tracked(bms, duration_s, max(sweep_s, 1.0), truth_stream))
        if output:
            _write_log(frames, output)
        else:
            _transmit(frames, interface, channel or "")
    injected = (
        ", ".join(f"{name} {count}" for name, count in sorted(injector.injected.items())) or "none"
    )
    click.echo(
        f"Simulated {duration_s:g} s. True SoC at the end: {100 * bms.true_soc:.2f} %. Faults: "
        f"{injected}."
    )


def _chances(faults: dict[str, str]) -> dict[str, float]:
    try:
        chances = {name: float(chance) for name, chance in faults.items()}
        if all(chance >= 0 for chance in chances.values()) and sum(chances.values()) <= 1:
            return chances
    except ValueError:
        pass
    raise InputError("--fault: give chances that add up to 1 at most, as in loss=0.01.")


def _spell(text: str) -> "Spell":
    from gateway.lab.simulation.sensor_faults import SENSOR_FAULTS, Spell

    name, _, times = text.lower().partition("=")
    if name not in SENSOR_FAULTS:
        raise InputError(f"--sensor-fault: {name!r} is none of {', '.join(SENSOR_FAULTS)}.")
    try:
        from_s, until_s = map(float, (times or "0:inf").split(":"))
        if 0 <= from_s < until_s:
            return Spell(name, from_s, until_s)
    except ValueError:
        pass
    raise InputError(f"--sensor-fault: give a start and a later end, as in {name}=60:300.")


def _tracked(
    bms: "SimulatedBms", duration_s: float, interval_s: float, truth: BinaryIO | None
) -> Iterator["Frame"]:
    if truth:
        truth.write(b"time_s,soc_pct\n")
    due_s = 0.0
    with progress("Simulating", int(duration_s / interval_s)) as advance:
        for frame in bms.frames(duration_s, _LOG_START_S):
            if bms.time_s >= due_s:
                due_s += interval_s
                advance(1)
                if truth:
                    truth.write(f"{frame[0]:.3f},{100 * bms.true_soc:.4f}\n".encode())
            yield frame


def _write_log(frames: Iterable["Frame"], path: Path) -> None:
    lines = (
        f"({time_s:.6f}) {channel} {can_id:03X}#{data.hex().upper()}\n".encode()
        for time_s, channel, can_id, data in frames
    )
    with replacing(path) as stream:
        if path.suffix.lower() == ".gz":
            with gzip.GzipFile("", "wb", 6, stream, mtime=0) as zipped:
                zipped.writelines(lines)
        else:
            stream.writelines(lines)


def _transmit(frames: Iterable["Frame"], interface: str, channel: str) -> None:
    import can

    from gateway.lab.simulation.sender import send_in_real_time

    try:
        with can.Bus(channel, interface, ignore_config=True) as bus:
            send_in_real_time(frames, bus, threading.Event())
    except (can.CanError, OSError) as error:
        raise InputError(
            f"{channel}: cannot transmit: {error}. Create the interface and bring it up."
        ) from None


def _dbc_beside(config: Path, cells: int) -> Path:
    """The user did not name this file, so it takes a name under which nothing would be lost."""
    from gateway.lab.simulation.reference_bus import dbc_text

    content = dbc_text(cells).encode()
    numbered = (config.with_name(f"{config.stem}-{number}.dbc") for number in count(2))
    return next(
        path
        for path in chain([config.with_suffix(".dbc")], numbered)
        if not path.exists() or (path.is_file() and path.read_bytes() == content)
    )


def _write_config(path: Path, dbc: Path, cells: int, cell: str, capacity_ah: float) -> None:
    import tomlkit

    from gateway.lab.simulation.reference_bus import dbc_text

    write_text(dbc, dbc_text(cells))
    found = str(Path(cell).absolute()) if Path(cell).is_file() else cell
    keys = {"profile": "reference", "dbc": dbc.name, "cell": found, "capacity_ah": capacity_ah}
    with keeping_backup(path, click.echo):
        write_text(path, tomlkit.dumps({"format_version": 1, "packs": {"simulated": keys}}))
