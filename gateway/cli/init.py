"""The `init` command: DBC files or a log in; a commented config out."""

import shlex
from pathlib import Path

import click

from gateway.cli import options
from gateway.cli.console import progress
from gateway.errors import InputError
from gateway.files import keeping_backup, refuse_overwriting, write_text


@click.command()
@click.argument("dbcs", metavar="[DBC]...", nargs=-1, type=options.INPUT)
@click.option("--log", type=options.INPUT, help="A recording of the bus; it settles most doubts.")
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
@click.option("--name", default="main", help="The pack's name in MQTT topics.")
@click.option("-o", "--output", required=True, type=options.OUTPUT, help="The config.")
def init(
    dbcs: tuple[Path, ...],
    log: Path | None,
    channels: tuple[str, ...],
    rate_hz: float | None,
    units: dict[str, str],
    cell: str | None,
    capacity_ah: float | None,
    name: str,
    output: Path,
) -> None:
    """Work out the mapping from DBC files, or the profile from a log, and write a config."""
    import tomllib

    from gateway.decoding.dbc import Catalogue
    from gateway.discovery.document import table_name
    from gateway.discovery.draft import Wishes, draft_config
    from gateway.discovery.from_profile import draft_from_profile
    from gateway.discovery.messages import bus_name
    from gateway.discovery.review import review
    from gateway.discovery.survey import MOST_FRAMES, Survey
    from gateway.pipeline import Pipeline
    from gateway.settings.config import build_settings
    from gateway.sources.channels import ChannelMap
    from gateway.sources.frame import Frames
    from gateway.sources.logs.reader import LogReader

    if not log and (channels or not dbcs):
        raise InputError("--channel needs --log." if dbcs else "give DBC files, --log, or both.")
    refuse_overwriting(output, *dbcs, log, options.cell_file(cell))
    pairs = (text.partition("=") for text in channels)
    buses = {channel: bus or bus_name(channel) for channel, _, bus in pairs}
    catalogue, survey = Catalogue(dbcs), None
    if log:
        with progress(f"Reading {log.name}", MOST_FRAMES) as advance:
            survey = Survey(LogReader(log, rate_hz, units.get("time")), advance, buses)
    wishes = Wishes(name, cell, capacity_ah, buses, output.parent)
    if survey and not dbcs:
        draft = draft_from_profile(survey, wishes)
    else:
        draft = draft_config(catalogue, survey, wishes)
    try:
        settings = build_settings(tomllib.loads(draft.text()), output.parent, output)
        mapping = Pipeline(name, settings.packs[name], catalogue if dbcs else None).mapping
        frames = Frames.joined(survey.batches) if survey else Frames.of([])
        for found in review(mapping, ChannelMap(settings.buses, buses).apply(frames)):
            draft.doubt(table_name("packs", name), found.text)
    except InputError as error:
        draft.lacks = draft.lacks or str(error)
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
