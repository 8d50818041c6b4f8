"""What `replay` runs: a bus log or a history, told apart by content, with the pack's settings."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gateway.app.banks import monitors_of
from gateway.app.cli.console import note, share_progress
from gateway.app.cli.inspection import WatchedLog
from gateway.app.cli.options import Source
from gateway.app.cli.sources import with_progress
from gateway.app.pipelines import ReadingPipeline
from gateway.app.replay import HistoryReplay, Replay, replay_log, replay_topics, side_by_side
from gateway.app.settings import Bank, Settings, build_settings, load_settings
from gateway.core.errors import InputError, suggest
from gateway.core.model import plausibility
from gateway.core.model.cell import CellModel
from gateway.core.model.prior import Prior
from gateway.core.monitor.payloads import Report
from gateway.core.values.description import PackDescription
from gateway.core.values.readings import Role
from gateway.inputs.can.channels import ChannelMap
from gateway.inputs.can.frame import Frames
from gateway.inputs.can.logs.reader import NotALogError
from gateway.inputs.cell_file import load_cell
from gateway.inputs.config.pack import Pack
from gateway.inputs.discovery.review import review
from gateway.inputs.mqtt.recording import Recording, is_recording
from gateway.inputs.pack import Inputs
from gateway.inputs.tables.folders import TableFile, table_files
from gateway.inputs.tables.history.description import as_on_bus, describe
from gateway.inputs.tables.history.export import Export, read_export
from gateway.inputs.tables.history.reader import History, battery_in
from gateway.inputs.tables.history.source import HistorySource
from gateway.inputs.tables.history.steps import LONGEST_STEP_S
from gateway.inputs.tables.naming.batteries import Battery, find_batteries, likeliest
from gateway.inputs.tables.table import NoTableError
from gateway.inputs.tables.values import Hints
from gateway.store.store import Store

_DEFAULT_NAME = "main"
_BANK_NAME = "bank"
_MOST_NOTES = 20
_REVIEWED_S = 600.0
"""So much of a log outlasts a BMS's start-up values."""


def open_recording(
    paths: Sequence[Path],
    source: Source,
    hints: Hints,
    rate_hz: float | None,
    channels: Mapping[str, str],
    as_bank: bool = False,
) -> "LogRun | HistoryRun":
    files = table_files(paths)
    if len(paths) == len(files) <= 2 and (of_topics := list(filter(is_recording, paths))):
        if len(of_topics) > 1:
            raise InputError("recordings of topics are replayed one by one. Join them with cat.")
        logs = [path for path in paths if path != of_topics[0]]
        bus = WatchedLog(logs[0], rate_hz, hints.units.get("time")) if logs else None
        return LogRun(bus, source, hints, channels, as_bank, Recording(of_topics[0]))
    if len(files) > 1 or files[0].member:
        try:
            return HistoryRun(files, source, hints, as_bank)
        except NoTableError as no_table:
            raise InputError(f"{no_table}\nBus logs are replayed one by one, unzipped.") from None
    path = files[0].path
    reader = WatchedLog(path, rate_hz, hints.units.get("time"))
    # A pipe can be read only once, so there the options must say which it is.
    if not path.is_file():
        return (
            LogRun(reader, source, hints, channels, as_bank)
            if source.names_bus
            else HistoryRun(files, source, hints, as_bank)
        )
    if not path.stat().st_size:
        raise InputError(f"{path}: it is empty. Record or export it again.")
    try:
        reader.check_format()
    except NotALogError as no_log:
        try:
            return HistoryRun(files, source, hints, as_bank)
        except NoTableError as no_table:
            raise InputError(f"{no_log}\nNor is it a history. {no_table}") from None
    return LogRun(reader, source, hints, channels, as_bank)


def _configured(source: Source) -> Settings:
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


class LogRun:
    """A bus log, a recording of topics, or one of each."""

    def __init__(
        self,
        reader: WatchedLog | None,
        source: Source,
        hints: Hints,
        channels: Mapping[str, str],
        as_bank: bool,
        recording: Recording | None = None,
    ) -> None:
        self._path = next(each.path for each in (recording, reader) if each)
        self._has_topics = recording is not None
        what = f"{self._path} is a {'recording of topics' if recording else 'bus log'}"
        if replace(hints, units={k: v for k, v in hints.units.items() if k != "time"}) != Hints():
            raise InputError(
                f"{what}, whose signals the config describes. Leave out "
                "--column, --battery, --rows, --current-positive, --temperature-c and any --unit "
                "but time."
            )
        self.settings = _configured(source)
        if as_bank and not self.settings.banks:
            raise InputError(
                f"{what}, whose banks the config describes. Add a table "
                "[banks.NAME] with its packs there, and leave --bank out."
            )
        if recording:
            self._replay = replay_topics(self.settings, recording, reader, channels)
        elif reader:
            self._replay = replay_log(self.settings, reader, channels)
        for name, pack in self.settings.packs.items():
            if (pack.topics and not recording) or (pack.dbc and not reader):
                lacking = "log of its bus" if recording else "recording of its topics"
                note(f"{name}: no {lacking} is given, so those values are missing.")
        self._reader = reader
        self._channels = ChannelMap(self.settings.buses, channels)
        self.pipelines = self._replay.pipelines
        self.banks = self._replay.banks

    def run(self, store: Store | None) -> Iterator[list[Report]]:
        source = self._replay.source
        batches = with_progress(self._replay, store)
        if self._reader:
            for reports in batches:
                yield reports
                if source.last_s - source.first_s >= _REVIEWED_S or self._reader.first.is_full:
                    break
            first = self._channels.apply(Frames.joined(self._reader.first.take()))
            for pipeline in self.pipelines:
                for doubt in review(pipeline.mapping, first) if pipeline.mapping else ():
                    note(f"{pipeline.name}: {doubt.text}")
        yield from batches
        totals = [bus for each in self.pipelines for bus in self._replay.bus_totals(each)]
        if not any(bus["frames"] > bus["causes"].get("error_frame", 0) for bus in totals):
            raise InputError(
                f"{self._path}: it has no fresh message on a topic that the config names. Write "
                "a config for it with init --log."
                if self._has_topics
                else f"{self._path}: no frame in it has a mapped identifier. Check the "
                "profile or DBC against this bus."
            )

        _note_older(self._path.name, self._replay)

    def save(self) -> None:
        self._replay.save()

    def summary(self, pipeline: ReadingPipeline) -> str:
        parts = self._replay.bus_totals(pipeline)
        frames = sum(bus["frames"] for bus in parts)
        missing = sum(bus["missing"] for bus in parts)
        corrupt = sum(bus["corrupt"] for bus in parts)
        return (
            f"after {self._replay.source.last_s - self._replay.source.first_s:.0f} s; "
            f"{frames} frames, {missing} missing, {corrupt} corrupt"
        )


class HistoryRun:
    """One battery of an export, or all of them as a bank, each with the same pack's settings."""

    def __init__(
        self, files: Sequence[TableFile], source: Source, hints: Hints, as_bank: bool
    ) -> None:
        path = files[0].path
        self.settings = _configured(source) if source.names_bus else _without_config(path, source)
        if len(self.settings.packs) > 1:
            raise InputError(
                f"a history is of one pack. Name it with --pack: {', '.join(self.settings.packs)}."
            )
        [(name, pack)] = self.settings.packs.items()
        bus = None
        if source.names_bus:
            bus = Inputs(name, pack).description
        model = bus.model if bus else load_cell(pack.cell, pack.capacity_ah)
        hints = replace(hints, capacity_ah=model.capacity_ah)
        series = _series(pack, bus)
        families = Prior.of(model, pack.limits.cell_min_v, pack.limits.cell_max_v).families
        label = self._label = files[0].name if len(files) == 1 else f"{len(files)} files"
        export = _read(files, hints, label)
        if as_bank:
            batteries = _parallel_batteries(export, hints)
            self.settings.packs = dict.fromkeys(batteries, pack)
            self.settings.banks = {_BANK_NAME: Bank(packs=list(batteries))}
        else:
            batteries = {name: battery_in(export, hints, series, families)}
        # A config's step is for the live bus, so only the option fixes a history's.
        step_s = source.pack_overrides.get("estimator", {}).get("step_s")
        self._histories: dict[str, tuple[History, HistorySource]] = {}
        for name, battery in batteries.items():
            own = replace(export, name=f"{export.name}, {name}") if as_bank else export
            history = History(own, battery, hints, series, families, note)
            described = _described(name, pack, model, history, hints, source)
            on_bus = bus and as_on_bus(described, bus)
            self._histories[name] = (
                history,
                HistorySource(label, history, on_bus or described, step_s),
            )
        self._replays = [HistoryReplay(each) for _, each in self._histories.values()]
        self.pipelines = [pipeline for each in self._replays for pipeline in each.pipelines]
        longest_step_s = max(
            max(LONGEST_STEP_S, history.period_s) * each.pack.strides.get("state", 1)
            for history, each in self._histories.values()
        )
        described_packs = (pipeline.description for pipeline in self.pipelines)
        self.banks = monitors_of(self.settings, described_packs, longest_step_s)

    def run(self, store: Store | None) -> Iterator[list[Report]]:
        if (stride := self.pipelines[0].description.strides.get("state", 1)) > 1:
            note(
                f"{self._label} is long, so only one estimate in {stride} is written, besides "
                "those at events. Every row is still counted."
            )
        first, *others = self._replays
        yield from side_by_side([with_progress(first, store), *(r.run(store) for r in others)])
        for history, source in self._histories.values():
            if skipped := source.rows_skipped:
                note(
                    f"{history.name}: {skipped} of {history.row_count} rows are left out, since "
                    "the state directory has counted their time already. To replay them with "
                    "other settings, give a new --state-dir."
                )
        for replay in self._replays:
            _note_older(self._label, replay)

    def save(self) -> None:
        for replay in self._replays:
            replay.save()

    def summary(self, pipeline: ReadingPipeline) -> str:
        history, source = self._histories[pipeline.name]
        return (
            f"after {source.last_s - source.first_s:.0f} s; {history.row_count} rows in "
            f"{source.step_count} steps, {history.gap_count} gaps"
        )


def _note_older(label: str, replay: Replay[Any]) -> None:
    for name in (each.pipeline.name for each in replay.stored if each.past):
        note(
            f"{name}: the stored state is newer than some or all of {label}. That part can teach "
            "the model, but it changes neither the present SoC nor the totals."
        )


def _parallel_batteries(export: Export, hints: Hints) -> dict[str, Battery]:
    """By a name that can be a level of a topic."""
    if hints.battery:
        raise InputError("--bank takes all the batteries, and --battery one. Give either.")
    candidates = [each.reader.candidate() for each in export.series.values()]
    batteries = likeliest(find_batteries(candidates, hints.columns))
    if len(batteries) < 2:
        found = f"only one battery, '{batteries[0].name}'" if batteries else "no battery"
        raise InputError(
            f"{export.name}: --bank: it has {found}. Each needs a current and a voltage, under "
            "titles such as pack_1_current and pack_2_current. For one battery, leave --bank out."
        )
    named: dict[str, Battery] = {}
    for number, battery in enumerate(batteries, 1):
        if battery.doubts:
            raise InputError(f"{export.name}, {battery.name}: {' Also, '.join(battery.doubts)}")
        name = re.sub(r"[^\w .-]", "_", battery.name)[:56]
        named[f"{name}_{number}" if name in (*named, _BANK_NAME, "") else name] = battery
    return named


def _described(
    name: str, pack: Pack, model: CellModel, history: History, hints: Hints, source: Source
) -> PackDescription:
    """It also says what was taken and assumed, and what does not fit."""
    _tell_columns(history)
    for doubt in _doubts(history, pack, model, as_flags=not source.config):
        note(f"{history.name}: {doubt.text}")
    _check_voltages(history, pack.cell, model)
    described = describe(name, pack, model, history)
    if hints.temperature_c is not None:
        return replace(described, assumed_c=hints.temperature_c)
    if not history.survey.temperatures_c:
        note(f"{history.name}: {described.assumed_c:g} degC is assumed (--temperature-c).")
    return described


def _read(files: Sequence[TableFile], hints: Hints, label: str) -> Export:
    """The notes wait until the progress bar is done."""
    notes: list[str] = []
    try:
        with share_progress(f"Reading {label}") as show:
            return read_export(files, hints, notes.append, show)
    finally:
        for text in notes[:_MOST_NOTES]:
            note(text)
        if len(notes) > _MOST_NOTES:
            note(f"{len(notes) - _MOST_NOTES} more notes like these are left out.")


def _without_config(path: Path, source: Source) -> Settings:
    if not source.pack_overrides.keys() & {"cell", "capacity_ah"}:
        raise InputError(
            f"{path}: for a table of values, give the whole battery's capacity with --capacity-ah. "
            "For a bus log, give --config FILE or --profile NAME."
        )
    # The table describes its own signals, and no database is loaded for it.
    packs = {source.pack or _DEFAULT_NAME: {"dbc": str(path), "cell": "auto"}}
    return build_settings(
        {"packs": packs}, Path(), "the options", source.pack_overrides, source.overrides
    )


def _series(pack: Pack, bus: PackDescription | None) -> int | None:
    """The number of cells in series, where the settings fix it."""
    if pack.series or not bus or bus.basis != "cells":
        return pack.series
    return None if any(cell.optional for cell in bus.sensors[Role.CELL]) else bus.cell_count


def _doubts(
    history: History, pack: Pack, model: CellModel, as_flags: bool
) -> list[plausibility.Doubt]:
    rows = next(history.blocks())
    limits = pack.limits
    stated = plausibility.Stated(
        plausibility.library_name(model),
        model.capacity_ah,
        history.series,
        limits.cell_min_v,
        limits.cell_max_v,
        pack.parallel,
        as_flags,
    )
    cell_v = pack_v = plausibility.NO_TRACE
    if history.basis != "pack_voltage" or rows.pack_v is None:
        cell_v = np.tile(rows.time_s, len(rows.cells_v)), np.concatenate(rows.cells_v)
    if history.basis != "cells" and rows.pack_v is not None:
        pack_v = rows.time_s, rows.pack_v
    return plausibility.doubts(stated, cell_v, pack_v, (rows.time_s, rows.current_a))


def _check_voltages(history: History, cell: str, model: CellModel) -> None:
    low_v, high_v = model.plausible_v
    if not any(np.mean((low_v <= v) & (v <= high_v)) > 0.25 for v in history.survey.cells_v):
        raise InputError(
            f"{history.name}: its voltages are not those of cell '{cell}' ({low_v:.1f} to "
            f"{high_v:.1f} V). Check --cell, --series and the columns."
        )


def _tell_columns(history: History) -> None:
    def listed(titles: list[str]) -> str:
        return (
            ", ".join(titles) if len(titles) < 4 else f"{titles[0]} to {titles[-1]} ({len(titles)})"
        )

    taken = "".join(f"\n  {role}: {listed(titles)}" for role, titles in history.titles.items())
    note(f"{history.name}: these columns are taken (--column ROLE=TITLE to change):{taken}")
