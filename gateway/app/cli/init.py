"""The `init` command: DBC files or a log in; a commented config out."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gateway.app.cli import options
from gateway.app.cli.console import progress
from gateway.core.errors import InputError
from gateway.outputs.files import keeping_backup, refuse_overwriting, write_text

if TYPE_CHECKING:
    from gateway.inputs.discovery.document import Document
    from gateway.inputs.discovery.draft import Wishes

# Some programs send their cells once a minute.
_USUAL_LISTEN_S = 65.0


@click.command()
@click.argument("dbcs", metavar="[DBC]...", nargs=-1, type=options.INPUT)
@click.option("--log", type=options.INPUT, help="A recording of the bus; it settles most doubts.")
@click.option("--broker", metavar="URL", help="Find the batteries that are on this MQTT broker.")
@click.option("--home-assistant", metavar="URL", help="Find the batteries among its entities.")
@click.option("--token-file", type=options.INPUT, help="With a long-lived access token for it.")
@click.option(
    "--listen-s", type=options.POSITIVE, help=f"For so long. Default: {_USUAL_LISTEN_S:g}."
)
@click.option(
    "--channel",
    "channels",
    multiple=True,
    metavar="CHANNEL[=BUS]",
    help="Read only these channels of the log, as these buses.",
)
@options.rate
@options.log_time_unit
@options.cell
@options.capacity
@options.cell_limits
@click.option("--name", help="The pack's name in MQTT topics. Default: main, or after its device.")
@click.option("-o", "--output", default="gateway.toml", type=options.OUTPUT, help="The config.")
def init(
    dbcs: tuple[Path, ...],
    log: Path | None,
    broker: str | None,
    home_assistant: str | None,
    token_file: Path | None,
    listen_s: float | None,
    channels: tuple[str, ...],
    rate_hz: float | None,
    units: dict[str, str],
    cell: str | None,
    capacity_ah: float | None,
    cell_min_v: float | None,
    cell_max_v: float | None,
    name: str | None,
    output: Path,
) -> None:
    """Write a config, from Home Assistant, an MQTT broker, DBC files or a log."""
    from gateway.app.cli.init_topics import (
        draft_from_broker,
        draft_from_home_assistant,
        draft_from_recording,
    )
    from gateway.inputs.discovery.draft import Wishes
    from gateway.inputs.discovery.messages import bus_name
    from gateway.inputs.mqtt.recording import is_recording

    if home_assistant and (dbcs or log or channels or listen_s):
        raise InputError("give --home-assistant without DBC files, --log, --channel or --listen-s.")
    if token_file and not home_assistant:
        raise InputError("--token-file needs --home-assistant.")
    if broker and (dbcs or log or channels):
        raise InputError("give --broker alone. A pack on a bus takes a shunt as in docs/topics.md.")
    if listen_s and not broker:
        raise InputError("--listen-s needs --broker. For a CAN bus, record it and give --log.")
    if not (log or broker or home_assistant) and (channels or not dbcs):
        raise InputError(
            "--channel needs --log."
            if dbcs
            else "give DBC files, --log, or both; --broker; or --home-assistant."
        )
    refuse_overwriting(output, *dbcs, log, token_file, options.cell_file(cell))
    pairs = (text.partition("=") for text in channels)
    buses = {channel: bus or bus_name(channel) for channel, _, bus in pairs}
    name = name or ("" if home_assistant else "main")
    wishes = Wishes(
        name, cell, capacity_ah, buses, output.parent, options.limits(cell_min_v, cell_max_v)
    )
    if home_assistant:
        draft = draft_from_home_assistant(home_assistant, token_file, broker, wishes, output)
    elif broker:
        draft = draft_from_broker(broker, listen_s or _USUAL_LISTEN_S, wishes, output)
    elif log and is_recording(log):
        draft = draft_from_recording(log, wishes, output)
    else:
        draft = _draft_from_bus(dbcs, log, rate_hz, units.get("time"), wishes, output)
    for pack in draft.packs if wishes.limits else ():
        draft.set(pack, "limits", wishes.limits)
    with keeping_backup(output, click.echo):
        write_text(output, draft.text())
    click.echo(f"Wrote {output}.")
    for line in draft.summary:
        click.echo(f"  {line}")
    for doubt in draft.doubts:
        click.echo(f"  CHECK: {doubt}")
    if draft.lacks:
        raise InputError(f"{output} cannot be used yet: {draft.lacks}")
    source = ["--log", str(log)] if log else ["--listen-s", "10"]
    source += [word for pair in buses.items() for word in ("--channel", "=".join(pair))]
    click.echo(f"Next: {shlex.join(['bms-gateway', 'check', '--config', str(output), *source])}")


def _draft_from_bus(
    dbcs: tuple[Path, ...],
    log: Path | None,
    rate_hz: float | None,
    time_unit: str | None,
    wishes: "Wishes",
    output: Path,
) -> "Document":
    import tomllib

    from gateway.app.pipelines import Pipeline
    from gateway.app.settings import build_settings
    from gateway.inputs.can.channels import ChannelMap
    from gateway.inputs.can.decoding.dbc import Catalogue
    from gateway.inputs.can.frame import Frames
    from gateway.inputs.can.logs.reader import LogReader
    from gateway.inputs.discovery.draft import draft_config
    from gateway.inputs.discovery.from_profile import draft_from_profile
    from gateway.inputs.discovery.review import review
    from gateway.inputs.discovery.survey import MOST_FRAMES, Survey

    catalogue = Catalogue(dbcs)
    survey = None
    name = wishes.name
    if log:
        with progress(f"Reading {log.name}", MOST_FRAMES) as advance:
            survey = Survey(LogReader(log, rate_hz, time_unit), advance, wishes.buses)
    if survey and not dbcs:
        draft = draft_from_profile(survey, wishes)
    else:
        draft = draft_config(catalogue, survey, wishes)
    try:
        settings = build_settings(tomllib.loads(draft.text()), output.parent, output)
        mapping = Pipeline(name, settings.packs[name], catalogue if dbcs else None).mapping
        frames = Frames.joined(survey.batches) if survey else Frames.of([])
        first = ChannelMap(settings.buses, wishes.buses).apply(frames)
        for found in review(mapping, first) if mapping else ():
            draft.doubt(("packs", name), found.text)
    except InputError as error:
        draft.lacks = draft.lacks or str(error)
    return draft
