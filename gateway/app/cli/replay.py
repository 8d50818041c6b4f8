"""`bms-gateway replay`: a log or a history in; the reports that the daemon would have sent, out."""

import math
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gateway.app.cli import options
from gateway.app.cli.outputs import refuse_precious
from gateway.core.errors import InputError
from gateway.outputs.files import refuse_overwriting, replacing

if TYPE_CHECKING:
    from gateway.app.settings import Settings
    from gateway.core.monitor.payloads import Report

_HISTORY_ROLES = (
    "time",
    "current",
    "power",
    "direction",
    "cells",
    "lowest",
    "highest",
    "voltage",
    "temperature",
    "soc",
)


@click.command()
@click.argument(
    "paths", metavar="LOG_OR_HISTORY...", nargs=-1, required=True, type=options.INPUT_OR_FOLDER
)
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
@options.cell_limits
@click.option(
    "--series", type=click.IntRange(1, 2000), help="Cells in series, where not each has a voltage."
)
@click.option(
    "--step-s",
    type=options.Within(0.1, 60),
    help="Time between estimates. Default: the config's; in a history, as the load calls for.",
)
@click.option(
    "--pack", metavar="NAME", help="Which pack of the config; with no config, the pack's name."
)
@click.option("--battery", metavar="NAME", help="Which battery, in a history that has several.")
@click.option(
    "--bank",
    is_flag=True,
    help="Join all of a history's batteries in parallel. --capacity-ah is then that of each.",
)
@click.option(
    "--rows",
    type=click.Choice(["instants", "means-before", "means-after"]),
    help="What a history's rows are, if it does not say: means are of the time next to each stamp.",
)
@click.option(
    "--time-zone",
    metavar="ZONE",
    type=options.zone,
    help="Of a history's times that have none, such as Europe/Berlin. Default: UTC.",
)
@click.option("--one-battery", is_flag=True, help="All the files are of the same battery.")
@options.log_reading
@options.table_reading(*_HISTORY_ROLES, "reference")
def replay(
    paths: tuple[Path, ...],
    config: Path | None,
    profile: str | None,
    output: Path | None,
    broker: str | None,
    speed: float | None,
    state_dir: Path | None,
    cell: str | None,
    capacity_ah: float | None,
    cell_min_v: float | None,
    cell_max_v: float | None,
    series: int | None,
    step_s: float | None,
    pack: str | None,
    bank: bool,
    rate_hz: float | None,
    channels: dict[str, str],
    **table_hints: Any,
) -> None:
    """Run a recorded bus, or a table of decoded values, through the gateway.

    A table needs no config: give --capacity-ah. Several tables, a folder of them or a zip are
    merged by time.
    """
    from gateway.app.banks import resume_totals, save_totals
    from gateway.app.cli.recordings import open_recording
    from gateway.core.bank.monitor import with_banks
    from gateway.inputs.config.documents import files_named_in
    from gateway.inputs.tables.folders import table_files
    from gateway.inputs.tables.values import Hints
    from gateway.store.store import Store

    inputs = [file.path for file in table_files(paths)]
    refuse_overwriting(output, *inputs, config)
    if output:
        refuse_precious(output, state_dir)
    overrides = options.pack_overrides(cell, capacity_ah) | _given(
        series=series,
        limits=options.limits(cell_min_v, cell_max_v),
        estimator=_given(step_s=step_s),
    )
    source = options.Source(config, profile, pack, overrides, broker)
    recording = open_recording(paths, source, Hints(**table_hints), rate_hz, channels, bank)
    refuse_overwriting(output, *files_named_in(recording.settings))
    with ExitStack() as stack:
        store = stack.enter_context(closing(Store(state_dir))) if state_dir else None
        _check_saved(store.problem if store else None)
        if store:
            resume_totals(recording.banks, store)
        batches = with_banks(recording.run(store), recording.banks)
        _deliver(
            _paced(batches, speed) if speed else batches,
            recording.settings,
            output,
            broker,
            bool(speed),
        )
        # Only now, so that a run that fails leaves the stored state as it was.
        if store:
            recording.save()
            _check_saved(store.problem)
            save_totals(recording.banks, store)
            _check_saved(store.problem)
    for pipeline in recording.pipelines:
        state = pipeline.status().pack
        soc = f"SoC {100 * state.soc:.1f} ± {196 * state.soc_sigma:.1f} %"
        click.echo(
            f"{pipeline.name}: {'no usable voltage' if math.isnan(state.soc) else soc} "
            f"{recording.summary(pipeline)}.",
            err=True,
        )
    for each in recording.banks:
        if not math.isnan(soc_pct := each.soc_pct[0]):
            band_pct = 1.96 * each.soc_pct[1]
            click.echo(f"{each.name}: SoC {soc_pct:.1f} ± {band_pct:.1f} %.", err=True)


def _check_saved(problem: str | None) -> None:
    if problem:
        raise InputError(
            f"the state cannot be saved: {problem}. Make room or mend the permissions, and replay "
            "again."
        )


def _given(**values: Any) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value}


def _deliver(
    batches: Iterable[list["Report"]],
    settings: "Settings",
    output: Path | None,
    broker: str | None,
    at_once: bool,
) -> None:
    """To the file and the broker, or to standard output if there is neither."""
    from gateway.outputs import tables as export

    as_csv = output is not None and output.suffix.lower() == ".csv"
    with ExitStack() as stack:
        forward = None
        stream = None if broker else sys.stdout.buffer
        if broker:
            from gateway.app.forwarding import forwarding

            forward = stack.enter_context(
                forwarding(settings.mqtt, [*settings.packs, *settings.banks])
            )
        if output:
            stream = stack.enter_context(replacing(output))
        if stream and as_csv:
            export.write_csv_header(stream)
        for reports in batches:
            if stream and as_csv:
                export.write_csv(stream, reports)
            elif stream:
                export.write_json_lines(stream, reports, settings.mqtt.topic_prefix)
            if stream and at_once:
                stream.flush()
            if forward:
                forward(reports)


def _paced(batches: Iterable[list["Report"]], speed: float) -> Iterator[list["Report"]]:
    offset_s = None
    for reports in batches:
        for report in reports:
            due_s = report.payload["time"] / speed
            offset_s = time.monotonic() - due_s if offset_s is None else offset_s
            time.sleep(max(0.0, due_s + offset_s - time.monotonic()))
            yield [report]
