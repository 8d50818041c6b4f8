from pathlib import Path

import click

from gateway.cli import options
from gateway.cli.console import progress
from gateway.errors import InputError
from gateway.files import keeping_backup, refuse_overwriting, write_text


@click.command()
@click.argument("dbcs", metavar="DBC...", nargs=-1, required=True, type=options.INPUT)
@click.option("--log", type=options.INPUT, help="A recording of the bus; it settles most doubts.")
@options.rate
@options.log_time_unit
@options.cell
@options.capacity
@click.option("--name", default="main", help="The pack's name in MQTT topics.")
@click.option("-o", "--output", required=True, type=options.OUTPUT, help="The config.")
def init(
    dbcs: tuple[Path, ...],
    log: Path | None,
    rate_hz: float | None,
    units: dict[str, str],
    cell: str | None,
    capacity_ah: float | None,
    name: str,
    output: Path,
) -> None:
    """Work out the mapping from DBC files, and write a commented config."""
    import tomllib

    from gateway.decoding.dbc import Catalogue
    from gateway.discovery.draft import draft_config
    from gateway.discovery.survey import MOST_FRAMES, Survey
    from gateway.pipeline import Pipeline
    from gateway.settings.config import build_settings
    from gateway.sources.logs.reader import LogReader

    refuse_overwriting(output, *dbcs, log, options.cell_file(cell))
    catalogue, survey = Catalogue(dbcs), None
    if log:
        with progress(f"Reading {log.name}", MOST_FRAMES) as advance:
            survey = Survey(LogReader(log, rate_hz, units.get("time")), advance)
    draft = draft_config(catalogue, survey, name, cell, capacity_ah, output.parent)
    text = draft.text()
    try:
        for pack_name, pack in build_settings(
            tomllib.loads(text), output.parent, output
        ).packs.items():
            Pipeline(pack_name, pack, catalogue)
    except InputError as error:
        raise InputError(f"{output} was not written: {error}") from None
    with keeping_backup(output, click.echo):
        write_text(output, text)
    click.echo(f"Wrote {output}.")
    for line in draft.summary:
        click.echo(f"  {line}")
    for doubt in draft.doubts:
        click.echo(f"  CHECK: {doubt}")
    click.echo(
        f"Next: bms-gateway check --config {output} " + (f"--log {log}" if log else "--listen-s 10")
    )
