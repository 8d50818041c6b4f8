"""`bms-gateway report`: a replay's output in, one HTML page out."""

from pathlib import Path

import click

from gateway.app.cli import options
from gateway.inputs.files import open_text
from gateway.outputs.files import refuse_overwriting, write_text


@click.command()
@click.argument("replayed", metavar="OUT.jsonl", type=options.INPUT)
@click.option("-o", "--output", required=True, type=options.OUTPUT, help="The HTML page.")
def report(replayed: Path, output: Path) -> None:
    """Make one self-contained HTML page from a replay's output."""
    from gateway.outputs.web.report import render

    refuse_overwriting(output, replayed)
    with open_text(replayed) as stream:
        write_text(output, render(stream, replayed))
    click.echo(f"Wrote {click.format_filename(output)}.")
