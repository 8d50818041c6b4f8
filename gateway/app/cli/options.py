"""Options that several commands share."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from zoneinfo import ZoneInfo, available_timezones

import click

from gateway.app.cli.outputs import refuse_precious
from gateway.core.errors import InputError, suggest
from gateway.core.values.methods import FFRLS_NAMES, METHOD_NAMES

Command = TypeVar("Command", bound=Callable[..., Any])


class Within(click.FloatRange):
    """`click.FloatRange` lets NaN and infinity through."""

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        number = float(super().convert(value, param, ctx))
        if not math.isfinite(number):
            self.fail("give a finite number.", param, ctx)
        return number


class _Output(click.Path):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        path: Any = super().convert(value, param, ctx)
        refuse_precious(path)
        return path


INPUT = click.Path(exists=True, dir_okay=False, path_type=Path)
INPUT_OR_FOLDER = click.Path(exists=True, path_type=Path)
OUTPUT = _Output(dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)
POSITIVE = Within(min=0, min_open=True)
PERCENT = Within(0, 100)
FAULT_NAMES = ("loss", "burst", "bitflip", "short", "duplicate", "reorder")


class Source(NamedTuple):
    """Where a command's settings come from, and what its options change in them."""

    config: Path | None
    profile: str | None
    pack: str | None
    pack_overrides: dict[str, Any]
    broker: str | None

    @property
    def names_bus(self) -> bool:
        return bool(self.config or self.profile)

    @property
    def overrides(self) -> dict[str, Any] | None:
        return {"mqtt": {"url": self.broker}} if self.broker else None


def together(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def apply(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


def pairs(*keys: str) -> Callable[[click.Context, click.Parameter, Sequence[str]], dict[str, str]]:
    """A callback for repeated KEY=VALUE options."""

    def parse(ctx: click.Context, param: click.Parameter, values: Sequence[str]) -> dict[str, str]:
        parsed = {}
        for value in values:
            key, equals, rest = value.partition("=")
            if not equals or (keys and key not in keys):
                known = f", with one of {', '.join(keys)} before the =" if keys else ""
                raise click.BadParameter(f"write it as {param.metavar}{known}.")
            parsed[key] = rest
        return parsed

    return parse


def cell_file(cell: str | None) -> Path | None:
    """What `--cell` would read if it names a file, for checks against overwriting it."""
    return Path(cell) if cell else None


def pack_overrides(cell: str | None, capacity_ah: float | None) -> dict[str, Any]:
    overrides: dict[str, Any] = {"cell": cell, "any_chemistry": False} if cell else {}
    return overrides | ({"capacity_ah": capacity_ah} if capacity_ah else {})


capacity = click.option(
    "--capacity-ah",
    type=POSITIVE,
    help="The whole battery's capacity; the cell model is scaled to it.",
)
cell = click.option(
    "--cell", metavar="NAME_OR_FILE", help="A built-in cell, such as generic-nmc, or a cell file."
)
rate = click.option("--rate-hz", type=POSITIVE, help="Frames a second, for a log without times.")
source = together(
    click.option("--config", type=INPUT, help="The TOML config."),
    click.option("--profile", metavar="NAME", help="A built-in bus profile, instead of a config."),
)
log_reading = together(
    rate,
    click.option(
        "--channel",
        "channels",
        multiple=True,
        metavar="CHANNEL=BUS",
        callback=pairs(),
        help="Read only these channels of the log, as these buses.",
    ),
)
log_time_unit = click.option(
    "--unit",
    "units",
    multiple=True,
    metavar="time=UNIT",
    callback=pairs("time"),
    help="State the log's time unit: s, ms, us or ns; delta; or a date order such as dmy.",
)


def table_reading(*roles: str) -> Callable[[Command], Command]:
    return together(
        click.option(
            "--column",
            "columns",
            multiple=True,
            metavar="ROLE=TITLE",
            callback=pairs(*roles),
            help=f"Name a column, as in time='Run time'. Roles: {', '.join(roles)}.",
        ),
        click.option(
            "--unit",
            "units",
            multiple=True,
            metavar="ROLE=UNIT",
            callback=pairs("time", "current", "power", "voltage", "temperature"),
            help="State a column's unit, as in current=mA or time=ms, or a date order: time=dmy.",
        ),
        click.option(
            "--current-positive",
            type=click.Choice(["discharge", "charge"]),
            help="The files' sign, if the voltage does not show it.",
        ),
        click.option(
            "--temperature-c",
            type=Within(-60, 100),
            help="Use this instead of the files' temperature.",
        ),
    )


lab_reading = table_reading(
    "time", "current", "power", "direction", "voltage", "temperature", "reference", "soc"
)
estimation = together(
    click.option(
        "--cell", required=True, metavar="NAME_OR_FILE", help="A built-in cell or a cell file."
    ),
    capacity,
    click.option(
        "--initial-soc-pct", type=PERCENT, help="A first guess; the voltage may overrule it."
    ),
    click.option("--method", type=click.Choice(METHOD_NAMES, case_sensitive=False), default="ekf"),
    click.option(
        "--ffrls", type=click.Choice(FFRLS_NAMES, case_sensitive=False), default="default"
    ),
)


def cell_limits(command: Command) -> Command:
    lowest = click.option("--cell-min-v", type=Within(0.5, 5), help="A cell's voltage when empty.")
    highest = click.option("--cell-max-v", type=Within(0.5, 5), help="A cell's voltage when full.")
    return lowest(highest(command))


def limits(cell_min_v: float | None, cell_max_v: float | None) -> dict[str, float]:
    """Those that are given, by their keys in a config."""
    if cell_min_v and cell_max_v and cell_min_v >= cell_max_v:
        raise InputError("--cell-min-v must be below --cell-max-v. Swap them.")
    given = {"cell_min_v": cell_min_v, "cell_max_v": cell_max_v}
    return {key: volts for key, volts in given.items() if volts}


def zone(name: str) -> ZoneInfo:
    known = {each.lower(): each for each in available_timezones()}
    if name.lower() not in known:
        raise ValueError(f"no zone '{name}'. {suggest(name, known.values())}")
    return ZoneInfo(known[name.lower()])
