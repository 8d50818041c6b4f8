"""The `poll` command: read requests to a vehicle's BMS, whose replies `run` decodes."""

import logging
import signal
import threading
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gateway.app.cli import options
from gateway.core.errors import InputError, suggest
from gateway.inputs.can.mf4 import defer_asammdf

log = logging.getLogger(__name__)

if TYPE_CHECKING:
    from gateway.app.settings import Settings
    from gateway.inputs.config.bus import Bus
    from gateway.inputs.config.poll import Poll

_REOPEN_S = 5.0


@click.command()
@options.source
@click.option("--pack", "name", metavar="NAME", help="Which pack, if several have a poll table.")
@click.option("--dry-run", is_flag=True, help="List the requests, and send nothing.")
def poll(config: Path | None, profile: str | None, name: str | None, dry_run: bool) -> None:
    """Send a pack's read requests, for a bus on which nobody else asks. This transmits."""
    defer_asammdf()
    import can

    from gateway.app.cli.sources import settings_from
    from gateway.inputs.can.adapters import explain_failure, open_bus
    from gateway.inputs.can.decoding.mapping import Mapping
    from gateway.inputs.can.polling.tester import Tester

    settings = settings_from(config, profile)
    name, table = _chosen_pack(settings, name)
    bus_name = _chosen_bus(settings, name, table)
    bus = settings.buses[bus_name]
    tester = Tester(table, Mapping(settings.packs[name], f"packs.{name}"))
    for request, period_s in table.periods_s.items():
        click.echo(f"{bus_name}: {table.request_id:#x} {request.hex(' ')} every {period_s:g} s")
    if dry_run:
        return
    _require_transmitting(bus_name, bus)
    stopping = threading.Event()
    reported = None
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stopping.set())
    while not stopping.is_set():
        try:
            # Our own frames, if they came back, would be taken for another tester's.
            with open_bus(bus_name, bus, receive_own_messages=False) as opened:
                tester.serve(opened, stopping)
        except (can.CanError, OSError, ImportError) as error:
            if (problem := explain_failure(bus_name, bus, error)) != reported:
                reported = problem
                log.error("cannot use the bus; trying again", extra={"reason": problem})
            stopping.wait(_REOPEN_S)
            _require_transmitting(bus_name, bus)


def _require_transmitting(name: str, bus: "Bus") -> None:
    from gateway.inputs.can.adapters import channel_of, listens_only

    is_mute = listens_only(name, bus)
    if is_mute and bus.interface == "socketcan":
        raise InputError(
            f"the link {channel_of(name, bus)} is listen-only, and poll must transmit. Set "
            "ListenOnly=no in 80-can.network, or bring it up with `listen-only off`."
        )
    if is_mute or bus.listen_only:
        raise InputError(
            f"buses.{name} is set to listen only, and poll must transmit. Set listen_only = false."
        )


def _chosen_pack(settings: "Settings", name: str | None) -> tuple[str, "Poll"]:
    tables = {each: pack.poll for each, pack in settings.packs.items() if pack.poll}
    if not tables:
        raise InputError("no pack has a poll table, so there is nothing to ask. See docs/poll.md.")
    if name is None and len(tables) > 1:
        raise InputError(f"{', '.join(tables)} each have a poll table. Choose one with --pack.")
    name = next(iter(tables)) if name is None else name
    if name not in tables:
        raise InputError(f"--pack: no pack '{name}' has a poll table. {suggest(name, tables)}")
    return name, tables[name]


def _chosen_bus(settings: "Settings", name: str, table: "Poll") -> str:
    buses = [table.bus] if table.bus else settings.packs[name].buses or list(settings.buses)
    if len(buses) > 1:
        raise InputError(f"packs.{name}.poll.bus: say on which of {', '.join(buses)} to ask.")
    if buses[0] not in settings.buses:
        hint = suggest(buses[0], settings.buses)
        raise InputError(f"packs.{name}.poll.bus: no [buses.{buses[0]}]. {hint}")
    return buses[0]
