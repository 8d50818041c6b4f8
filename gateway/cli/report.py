"""`bms-gateway report`: a replay's output in, one HTML page out."""

from pathlib import Path

import click

from gateway.cli import options
from gateway.files import refuse_overwriting, write_text


@click.command()
@click.argument("replayed", metavar="OUT.jsonl", type=options.INPUT)
@click.option("-o", "--output", required=True, type=options.OUTPUT, help="The HTML page.")
def report(replayed: Path, output: Path) -> None:
    """Make one self-contained HTML page from a replay's output."""
    from gateway.publish.web.report import render

    refuse_overwriting(output, replayed)
    write_text(output, render(replayed))
    click.echo(f"Wrote {click.format_filename(output)}.")
