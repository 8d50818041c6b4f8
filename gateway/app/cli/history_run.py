"""The replay of a history, with what `replay` says of it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from gateway.app.banks import monitors_of
from gateway.app.cli.console import note, share_progress
from gateway.app.cli.options import Source
from gateway.app.cli.sources import configured, note_older, with_progress
from gateway.app.pipelines import ReadingPipeline
from gateway.app.replay import HistoryReplay, side_by_side
from gateway.app.settings import Bank, Settings, build_settings
from gateway.core.errors import InputError
from gateway.core.model import plausibility
from gateway.core.model.cell import CellModel
from gateway.core.model.prior import Prior
from gateway.core.monitor.payloads import Report
from gateway.core.values.description import PackDescription
from gateway.core.values.readings import Role
from gateway.inputs.cell_file import load_cell
from gateway.inputs.config.pack import Pack
from gateway.inputs.pack import Inputs
from gateway.inputs.tables.folders import TableFile
from gateway.inputs.tables.history.description import as_on_bus, describe
from gateway.inputs.tables.history.export import Export, read_export
from gateway.inputs.tables.history.mending import mend
from gateway.inputs.tables.history.reader import History, battery_in
from gateway.inputs.tables.history.source import HistorySource
from gateway.inputs.tables.history.steps import LONGEST_STEP_S
from gateway.inputs.tables.naming.batteries import Battery, find_batteries, likeliest
from gateway.inputs.tables.values import Hints
from gateway.store.store import Store

_DEFAULT_NAME = "main"
_BANK_NAME = "bank"
_MOST_NOTES = 20


class HistoryRun:
    """One battery of an export, or all of them as a bank, each with the same pack's settings."""

    def __init__(
        self, files: Sequence[TableFile], source: Source, hints: Hints, as_bank: bool
    ) -> None:
        path = files[0].path
        self.settings = configured(source) if source.names_bus else _without_config(path, source)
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
            note_older(self._label, replay)

    def save(self) -> None:
        for replay in self._replays:
            replay.save()

    def summary(self, pipeline: ReadingPipeline) -> str:
        history, source = self._histories[pipeline.name]
        return (
            f"after {source.last_s - source.first_s:.0f} s; {history.row_count} rows in "
            f"{source.step_count} steps, {history.gap_count} gaps"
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
    if hints.time_zone:
        described = replace(described, utc_offset_s=partial(_offset_s, hints.time_zone))
    if hints.temperature_c is not None:
        return replace(described, assumed_c=hints.temperature_c)
    if not history.survey.temperatures_c:
        note(f"{history.name}: {described.assumed_c:g} degC is assumed (--temperature-c).")
    return described


def _offset_s(zone: ZoneInfo, time_s: float) -> float:
    return (datetime.fromtimestamp(time_s, zone).utcoffset() or timedelta()).total_seconds()


def _read(files: Sequence[TableFile], hints: Hints, label: str) -> Export:
    """The notes wait until the progress bar is done."""
    notes: list[str] = []
    try:
        with share_progress(f"Reading {label}") as show:
            export = read_export(files, hints, notes.append, show)
        mend(export, notes.append)
        return export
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
