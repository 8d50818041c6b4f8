import asyncio

import click

from gateway.app import log
from gateway.app.cli import LOG_CHOICES, options


@click.command()
@click.option(
    "--broker",
    metavar="URL",
    help="As in mqtt://localhost:1883. Default: an embedded one on loopback, if amqtt is there.",
)
@click.option("--duration-s", type=options.POSITIVE, help="Default: until Ctrl-C.")
def demo(broker: str | None, duration_s: float | None) -> None:
    """Watch it learn a simulated pack, name a bad sensor and find the weak cell, sped up."""
    from gateway.app.demo.runner import run_demo

    log.configure(**{"level": "warning"} | click.get_current_context().meta[LOG_CHOICES])
    asyncio.run(run_demo(broker, duration_s))
