"""`bms-gateway check`: a config, and a log or a live bus, in; what each signal reads, out."""

import math
import time
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gateway.app.cli import options
from gateway.app.cli.console import print_table
from gateway.core.errors import InputError
from gateway.outputs.files import refuse_overwriting, replacing

if TYPE_CHECKING:
    from gateway.app.cli.inspection import FirstFrames
    from gateway.app.pipelines import Pipeline
    from gateway.app.settings import Settings

_IN_TRANSIT_S = 0.25


@click.command()
@options.source
@click.option("--log", type=options.INPUT, help="Show what this log holds.")
@click.option(
    "--listen-s", type=options.POSITIVE, help="Show what the bus or broker sends in this time."
)
@click.option("--record", type=options.OUTPUT, help="Also save the topics' messages, for replay.")
@click.option("--json", "as_json", is_flag=True, help="For programs.")
@options.log_reading
@options.log_time_unit
def check(
    config: Path | None,
    profile: str | None,
    log: Path | None,
    listen_s: float | None,
    record: Path | None,
    as_json: bool,
    rate_hz: float | None,
    channels: dict[str, str],
    units: dict[str, str],
) -> None:
    """Validate a config, and show each mapped signal's value, rate and faults."""
    from gateway.app.cli.inspection import FirstFrames, WatchedLog, inspect
    from gateway.app.cli.sources import settings_from, with_progress
    from gateway.app.exposure import exposed_secrets
    from gateway.app.pipelines import Pipeline
    from gateway.app.replay import replay_log, replay_topics
    from gateway.core.monitor.payloads import to_json
    from gateway.inputs.can.adapters import mode_warning
    from gateway.inputs.can.channels import ChannelMap
    from gateway.inputs.can.decoding.routes import Routes
    from gateway.inputs.can.frame import Frames
    from gateway.inputs.config.documents import files_named_in
    from gateway.inputs.mqtt.recording import Recording, is_recording
    from gateway.outputs.mqtt.connection import Connection
    from gateway.outputs.web.routes import read_token

    if log and listen_s:
        raise InputError("give --log or --listen-s, not both.")
    if record and not listen_s:
        raise InputError("--record needs --listen-s.")
    settings = settings_from(config, profile)
    refuse_overwriting(record, config, *files_named_in(settings))
    Connection(settings.mqtt)
    if settings.web.enabled:
        read_token(settings.web)
    silent: list[str] = []
    if log and is_recording(log):
        replay = replay_topics(settings, Recording(log))
        pipelines = list(replay.pipelines)
        first = Frames.of([])
        for _ in with_progress(replay):
            pass
    elif log:
        reader = WatchedLog(log, rate_hz, units.get("time"))
        replay = replay_log(settings, reader, channels)
        pipelines = list(replay.pipelines)
        for _ in with_progress(replay):
            pass
        first = ChannelMap(settings.buses, channels).apply(Frames.joined(reader.first.batches))
    else:
        pipelines = [Pipeline(name, pack) for name, pack in settings.packs.items()]
        silent = _listen(settings, pipelines, listen_s or 0, kept := FirstFrames(), record)
        first = Frames.joined(kept.batches)
    packs = {each.name: inspect(each, bool(log or listen_s), first) for each in pipelines}
    routes = [Routes(each.mapping) for each in pipelines if each.mapping]
    used = [bus for bus in settings.buses if any(each.on(bus) for each in routes)]
    warnings = [text for bus in used if (text := mode_warning(bus, settings.buses[bus]))]
    warnings += silent + exposed_secrets(settings, config)
    if as_json:
        click.echo(to_json({"packs": packs, "warnings": warnings}))
        return
    for name, found in packs.items():
        _print(name, found)
    for warning in warnings:
        click.echo(f"! {warning}")


def _listen(
    settings: "Settings",
    pipelines: list["Pipeline"],
    duration_s: float,
    first: "FirstFrames",
    record: Path | None,
) -> list[str]:
    """Returns a warning for each bus and shunt that was not heard."""
    from gateway.app.banks import monitors_of
    from gateway.app.cli.listening import listen
    from gateway.app.subscriptions import open_topics
    from gateway.inputs.can.adapters import explain_silence
    from gateway.inputs.can.decoding.routes import Routes
    from gateway.inputs.can.live import open_buses
    from gateway.inputs.mqtt.recording import write_messages

    banks = monitors_of(settings, (each.description for each in pipelines))
    buses = open_buses(settings.buses, [Routes(p.mapping) for p in pipelines if p.mapping])
    decoders = [decoder for each in pipelines for decoder in each.inputs.topics]
    brokers = open_topics(settings, decoders + [bank.decoder for bank in banks if bank.decoder])
    if record and not brokers:
        raise InputError("--record is for packs that read topics. Record a bus with candump -l.")
    if not duration_s:
        return []
    with replacing(record) if record else nullcontext() as stream:
        for frames, messages in listen(buses, list(brokers.values()), duration_s):
            if stream:
                write_messages(stream, messages, time.time() - time.monotonic())
            first.keep(frames)
            for bank in banks:
                bank.hear(messages)
            for pipeline in pipelines:
                pipeline.hear(messages)
                pipeline.feed(frames)
                if pipeline.inputs.topics:
                    pipeline.advance(time.monotonic() - _IN_TRANSIT_S)
    for pipeline in pipelines:
        pipeline.finish()
    warnings = [explain_silence(b.name, settings.buses[b.name]) for b in buses if not b.has_heard]
    for bank in banks:
        if bank.decoder:
            bank.decoder.decode(time.monotonic())
            if advice := bank.decoder.advice():
                warnings.append(f"banks.{bank.name}.shunt: {advice}")
    return warnings


def _print(name: str, found: dict[str, Any]) -> None:
    def shown(number: float, unit: str) -> str:
        return "-" if math.isnan(number) else f"{number:g} {unit}"

    print_table(
        ("Role", "Signal", "Value", "Rate", "Faults of its message"),
        (
            (
                f"{row['role']} {row['number']}"
                if row["role"] in ("cell", "temperature")
                else row["role"],
                row["signal"],
                shown(row["value"], row["unit"]),
                shown(row["rate_hz"], "Hz"),
                ", ".join(f"{cause} {count}" for cause, count in row["message_faults"].items()),
            )
            for row in found["signals"]
        ),
    )
    what = (
        f"{found['cell_count']} cells"
        if found["basis"] == "cells"
        else f"{found['series']} cells, read as {found['basis']},"
    )
    click.echo(
        f"\n{name}: {what} of {found['capacity_ah']:g} Ah, {found['temperature_count']} "
        f"temperatures. The cell model is {found['cell']}."
    )
    if found["cells_seen"] is not None:
        click.echo(
            f"{found['frames']} frames, {found['missing']} missing, {found['corrupt']} corrupt."
        )
    for problem in found["problems"]:
        click.echo(f"! {problem}")
