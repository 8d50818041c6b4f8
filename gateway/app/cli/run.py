"""The `run` command: the daemon."""

import asyncio
import logging
import os
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gateway.app.allocator import return_freed_memory
from gateway.app.cli import LOG_CHOICES, options
from gateway.app.log import configure as configure_log
from gateway.inputs.can.mf4 import defer_asammdf

if TYPE_CHECKING:
    from gateway.app.settings import Settings

log = logging.getLogger(__name__)


@click.command()
@options.source
@options.cell
@options.capacity
@click.option("--broker", metavar="URL", help="Instead of the config's mqtt.url.")
@click.option("--state-dir", type=options.FOLDER, help="Instead of the config's storage.state_dir.")
def run(
    config: Path | None,
    profile: str | None,
    cell: str | None,
    capacity_ah: float | None,
    broker: str | None,
    state_dir: Path | None,
) -> None:
    """Run the daemon until it gets SIGTERM or SIGINT. It sends no frame on any bus."""
    prepare_process()
    from gateway.app.cli.sources import settings_from
    from gateway.app.daemon import Daemon

    settings = settings_from(config, profile, cell, capacity_ah, broker)
    prepare_settings(settings, config)
    storage = settings.storage
    storage.state_dir = state_dir or storage.state_dir or default_state_dir()

    async def main() -> None:
        await Daemon(settings).run()

    asyncio.run(main())


def prepare_process() -> None:
    """Before the daemon's modules are loaded."""
    defer_asammdf()
    return_freed_memory()


def prepare_settings(settings: "Settings", config: Path | None) -> None:
    from gateway.app.exposure import exposed_secrets

    configure_log(**dict(settings.log) | click.get_current_context().meta[LOG_CHOICES])
    # The readers of files silence python-can, but what its drivers say of an adapter matters.
    logging.getLogger("can").setLevel(logging.NOTSET)
    for warning in exposed_secrets(settings, config):
        log.warning(warning)


def default_state_dir() -> Path:
    if from_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(from_systemd.split(":")[0])
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "bms-gateway"
