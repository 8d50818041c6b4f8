"""The command line. A command's module is imported only when it runs, so `--help` is quick."""

import gc
import os
from importlib import import_module
from typing import Any

import click

from gateway.app import log
from gateway.core.errors import InputError
from gateway.inputs.can.mf4 import defer_asammdf

COMMANDS = {
    "demo": "Watch it learn a simulated pack, in a minute.",
    "init": "Write a config, from Home Assistant, a broker, DBC files or a log.",
    "check": "Validate a config and show what it maps and sees.",
    "run": "Run the daemon.",
    "install": "Make the daemon a service. Run it as: sudo ./start install",
    "uninstall": "Remove the service again.",
    "app": "Run the daemon in its container, as Home Assistant's app does.",
    "poll": "Ask a vehicle's BMS for its values. This one transmits.",
    "replay": "Run a recorded bus through the gateway.",
    "report": "Make one HTML page from a replay's output or a state directory.",
    "export": "Write either as five tables, in CSV or Parquet.",
    "fleet": "Replay many batteries, and give a row for each.",
    "simulate": "Put a simulated or measured pack onto a bus or into a log.",
    "fit": "Make a cell file from lab tests or from a bus log.",
    "model": "Show, export or forget what was learned of a pack.",
    "backup": "Copy a state directory, or hand it to the service.",
    "estimate": "Estimate SoC for lab files.",
    "tune": "Search for the smoother's window lengths.",
}


LOG_CHOICES = "gateway.log"
"""The key, in click's `Context.meta`, of what flags and variables have chosen for the log."""


def _choose_for_log(ctx: click.Context, param: click.Parameter, value: str | None) -> None:
    chosen = ctx.meta.setdefault(LOG_CHOICES, {})
    if value:
        chosen[str(param.name).removeprefix("log_")] = value
    log.configure(**chosen)


_LOG_OPTIONS = [
    click.Option(
        [f"--log-{key}"],
        type=click.Choice(choices, case_sensitive=False),
        envvar=f"BMS_LOG__{key.upper()}",
        callback=_choose_for_log,
        expose_value=False,
        help=text,
    )
    for key, choices, text in (
        ("level", log.LEVELS, "The least grave entries to log. Default: info."),
        ("format", log.FORMATS, "Of the log, on standard error. Default: text."),
    )
]


class _BadInput(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = getattr(import_module(f"{__name__}.{cmd_name}"), cmd_name)
        command.params += [option for option in _LOG_OPTIONS if option not in command.params]
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except InputError as error:
            raise _BadInput(str(error)) from None
        except BrokenPipeError:
            raise
        except OSError as error:
            raise _BadInput(
                f"{error}. Check the path, its permissions and the free space."
            ) from None


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True}
)
@click.version_option(package_name="bms-gateway")
def cli() -> None:
    """State of charge for every cell, with an error band, from a BMS's CAN bus to MQTT."""


def main() -> None:
    # The matrices are tiny: more threads would only spin, and each reserves memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Little here is cyclic, and searching the libraries' objects for it slows the start.
    gc.set_threshold(20_000)
    defer_asammdf()
    log.configure()
    log.catch_uncaught()
    try:
        cli(prog_name="bms-gateway")
    finally:
        gc.freeze()  # Spares the same search at exit.
