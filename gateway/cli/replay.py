"""`bms-gateway replay`: a log in; the reports that the daemon would have sent, out."""

import math
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gateway.cli import options
from gateway.errors import InputError
from gateway.files import refuse_overwriting, replacing

if TYPE_CHECKING:
    from gateway.monitor.payloads import Report
    from gateway.pipeline import Pipeline


@click.command()
@click.argument("log", type=options.INPUT)
@options.source
@click.option(
    "-o",
    "--output",
    type=options.OUTPUT,
    help="JSON lines, or CSV if it ends in .csv. Default: standard output.",
)
@click.option("--broker", metavar="URL", help="Also publish, as in mqtt://localhost:1883.")
@click.option(
    "--speed", type=options.POSITIVE, help="1 is real time. Default: as fast as possible."
)
@click.option("--state-dir", type=options.FOLDER, help="Resume from and save to this directory.")
@options.cell
@options.capacity
@options.log_reading
def replay(
    log: Path,
    config: Path | None,
    profile: str | None,
    output: Path | None,
    broker: str | None,
    speed: float | None,
    state_dir: Path | None,
    cell: str | None,
    capacity_ah: float | None,
    rate_hz: float | None,
    channels: dict[str, str],
) -> None:
    """Run a recorded bus through the gateway."""
    from gateway.cli.sources import settings_from, with_progress
    from gateway.publish import export
    from gateway.replay import Replay
    from gateway.sources.logs.reader import LogReader
    from gateway.storage.store import Store

    refuse_overwriting(output, log, config)
    settings = settings_from(config, profile, cell, capacity_ah, broker)
    run = Replay(settings, LogReader(log, rate_hz), channels)
    as_csv = output is not None and output.suffix.lower() == ".csv"
    with ExitStack() as stack:
        store = stack.enter_context(closing(Store(state_dir))) if state_dir else None
        forward = None
        if broker:
            from gateway.publish.forwarding import forwarding

            forward = stack.enter_context(forwarding(settings.mqtt, list(settings.packs)))
        stream = (
            stack.enter_context(replacing(output))
            if output
            else None
            if broker
            else sys.stdout.buffer
        )
        if stream and as_csv:
            export.write_csv_header(stream)
        batches = with_progress(run, store)
        for reports in _paced(batches, speed) if speed else batches:
            if stream and as_csv:
                export.write_csv(stream, reports)
            elif stream:
                export.write_json_lines(stream, reports, settings.mqtt.topic_prefix)
            if stream and speed:
                stream.flush()
            if forward:
                forward(reports)
        if not any(map(_heard, run.pipelines)):
            raise InputError(
                f"{log}: no frame in it has a mapped identifier. Check the profile or DBC "
                "against this bus."
            )
    for pipeline in run.pipelines:
        status = pipeline.status()
        pack, bus = status.pack, status.bus
        soc = f"SoC {100 * pack.soc:.1f} ± {196 * pack.soc_sigma:.1f} %"
        click.echo(
            f"{pipeline.name}: {'no usable voltage' if math.isnan(pack.soc) else soc} after "
            f"{run.last_s - run.first_s:.0f} s; "
            f"{bus['frames']} frames, {bus['missing']} missing, {bus['corrupt']} corrupt.",
            err=True,
        )


def _heard(pipeline: "Pipeline") -> bool:
    bus = pipeline.status().bus
    return bool(bus["frames"] > bus["causes"].get("error_frame", 0))


def _paced(batches: Iterable[list["Report"]], speed: float) -> Iterator[list["Report"]]:
    offset_s = None
    for reports in batches:
        for report in reports:
            due_s = report.payload["time"] / speed
            offset_s = time.monotonic() - due_s if offset_s is None else offset_s
            time.sleep(max(0.0, due_s + offset_s - time.monotonic()))
            yield [report]
