"""The `app` command: what the image runs, under Home Assistant's Supervisor or alone."""

import asyncio
import os
import signal
from contextlib import suppress
from pathlib import Path

import click

from gateway.app.cli import options
from gateway.app.cli.run import prepare_process, prepare_settings, run
from gateway.core.errors import InputError


@click.command()
@click.option("--data", type=options.FOLDER, default="/data", help="For what is to last.")
@click.option("--config", type=Path, default="/config/gateway.toml", help="Used if it is there.")
@click.option("--supervisor", default="http://supervisor", envvar="SUPERVISOR_API", metavar="URL")
@click.pass_context
def app(context: click.Context, data: Path, config: Path, supervisor: str) -> None:
    """Run the daemon in its container.

    Under Home Assistant's Supervisor it finds the broker and the batteries by itself.
    """
    if not (token := os.environ.get("SUPERVISOR_TOKEN")):
        if not config.is_file():
            raise InputError(f"{config}: there is no config. Mount a folder that holds it there.")
        context.invoke(run, config=config, state_dir=data / "state")
        return
    prepare_process()
    from gateway.app.daemon import Daemon
    from gateway.app.supervised.start import settled

    async def main() -> None:
        starting = asyncio.create_task(settled(supervisor.rstrip("/"), token, data, config))
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, starting.cancel)
        with suppress(asyncio.CancelledError):
            settings, questions = await starting
            prepare_settings(settings, None)
            daemon = Daemon(settings)
            daemon.charts.questions = questions
            await daemon.run()

    asyncio.run(main())
