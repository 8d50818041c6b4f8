"""What the commands that read a config or a log have in common."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gateway.app.cli.console import note, share_progress
from gateway.app.cli.options import Source, pack_overrides
from gateway.app.replay import Replay
from gateway.app.settings import Settings, load_settings
from gateway.core.errors import InputError, suggest
from gateway.core.monitor.payloads import Report
from gateway.store.store import Store


def settings_from(
    config: Path | None,
    profile: str | None,
    cell: str | None = None,
    capacity_ah: float | None = None,
    broker: str | None = None,
) -> Settings:
    if config and profile:
        raise InputError("give --config or --profile, not both. A config can name a profile.")
    overrides = {"mqtt": {"url": broker}} if broker else None
    return load_settings(config, profile, pack_overrides(cell, capacity_ah), overrides)


def with_progress(replay: Replay[Any], store: Store | None = None) -> Iterator[list[Report]]:
    with share_progress(f"Replaying {replay.source.name}") as show:
        for reports in replay.run(store):
            show(replay.source.share_done)
            yield reports


def configured(source: Source) -> Settings:
    if source.config and source.profile:
        raise InputError("give --config or --profile, not both. A config can name a profile.")
    settings = load_settings(source.config, source.profile, source.pack_overrides, source.overrides)
    if source.pack:
        if source.pack not in settings.packs:
            raise InputError(
                f"--pack: no pack '{source.pack}'. {suggest(source.pack, settings.packs)}"
            )
        settings.packs = {source.pack: settings.packs[source.pack]}
        settings.banks = {}
    return settings


def note_older(label: str, replay: Replay[Any]) -> None:
    for name in (each.pipeline.name for each in replay.stored if each.past):
        note(
            f"{name}: the stored state is newer than some or all of {label}. That part can teach "
            "the model, but it changes neither the present SoC nor the totals."
        )
