"""A config drafted from DBC files and, where there is one, a log."""

import os
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from gateway.core.model.plausibility import likely_series, may_be_lead_acid
from gateway.core.values.broker import DEFAULT_URL
from gateway.core.values.section import as_list
from gateway.inputs.can.decoding.dbc import Catalogue, Entry
from gateway.inputs.can.decoding.fields import Field
from gateway.inputs.cell_file import load_cell
from gateway.inputs.config.documents import CONFIG_VERSION
from gateway.inputs.config.pack import MAX_CELLS
from gateway.inputs.discovery.current import write_current
from gateway.inputs.discovery.document import Document, TableName
from gateway.inputs.discovery.families import pattern_for
from gateway.inputs.discovery.groups import write_group, write_indexed
from gateway.inputs.discovery.instances import find_instances, only_instance
from gateway.inputs.discovery.messages import write_messages
from gateway.inputs.discovery.names import CELL, HIGHEST, LOWEST, name_of, says
from gateway.inputs.discovery.signals import Finder, reach
from gateway.inputs.discovery.survey import PGN_MASK, Survey
from gateway.inputs.discovery.traction import TractionSet

SET_CAPACITY = "set it to the whole battery's capacity, in Ah."
GUESSED_CAPACITY_AH = 100.0
_SURELY_NOT_LFP_V = 3.66
_UNLIKELY_C = 65.0


class Wishes(NamedTuple):
    """What the command line says of the config."""

    name: str
    cell: str | None
    capacity_ah: float | None
    buses: dict[str, str]
    """By the log's channel."""
    folder: Path
    limits: Mapping[str, float] = MappingProxyType({})

    @property
    def cell_key(self) -> str | None:
        is_file = self.cell and Path(self.cell).is_file()
        return _from(self.folder, Path(self.cell or "")) if is_file else self.cell


def new_document(url: str | None = None) -> Document:
    document = Document()
    document.comment(
        (),
        "Written by `bms-gateway init`. Look over the lines marked CHECK; docs/configuration.md "
        "has every key.",
    )
    document.set((), "format_version", CONFIG_VERSION)
    document.set(("mqtt",), "url", url or DEFAULT_URL)
    document.set(("mqtt",), "home_assistant", False)
    return document


def draft_config(catalogue: Catalogue, survey: Survey | None, wishes: Wishes) -> Document:
    instances = survey and find_instances(catalogue, survey, catalogue.entries)
    if survey and instances:
        survey = only_instance(survey, instances.entries, instances.values[0])
    draft = _Draft(Finder(catalogue, survey), wishes.name)
    document = draft.document
    document.set(draft.table(), "dbc", [_from(wishes.folder, f.path) for f in catalogue.files])
    traction = draft.voltages()
    draft.cell_model(wishes)
    draft.current(traction)
    draft.temperatures_and_soc()
    read = {id(entry.message) for entry in draft.used}
    if instances and any(id(entry.message) in read for entry in instances.entries):
        document.doubt(draft.table(), instances.text)
        document.set(draft.table(), "instance", instances.setting)
    write_messages(document, wishes.name, draft.used, survey, wishes.buses)
    return document


def _from(folder: Path, file: Path) -> str:
    """Relative if the file is under the config's folder, so that the two can move together."""
    inside = file.resolve().is_relative_to(folder.resolve())
    return os.path.relpath(file.resolve(), folder.resolve()) if inside else str(file.resolve())


class _Draft:
    def __init__(self, finder: Finder, name: str) -> None:
        self.document = new_document()
        self._finder = finder
        self._name = name
        self.used: list[Entry] = []
        self._cell_v = np.nan
        self._pack_voltage: Entry | None = None
        self._watched: Entry | None = None

    def table(self, *parts: str) -> TableName:
        return ("packs", self._name, *parts)

    def _use(self, table: TableName, key: str, entry: Entry) -> None:
        self.document.set(table, key, name_of(self._finder.catalogue, entry))
        self._take([entry])

    def _take(self, entries: list[Entry]) -> None:
        """Notes that they are in use, and lifts a range of the DBC's that would refuse them."""
        self.used += entries
        if not (wrong := [entry for entry in entries if entry in self._finder.wrong_ranges]):
            return
        first = wrong[0]
        signal = wrong[0].signal
        most = round(min(max(reach(Field.of(entry.signal)) for entry in wrong), 1e9), 6)
        self.document.doubt(
            self.table(),
            f"The DBC's range of {signal.minimum:g} to {signal.maximum:g} refuses what "
            f"{first.name}{' and its like' * (len(wrong) > 1)} must read; see corrections.",
        )
        for pattern in as_list(pattern_for(self._finder.catalogue, wrong)[0]):
            table = self.table("corrections", first.name if len(wrong) == 1 else pattern)
            self.document.set(table, "minimum", -most if signal.is_signed else signal.offset)
            self.document.set(table, "maximum", most)

    def _described(self, entry: Entry, unit: str) -> str:
        typical = self._finder.typical(entry)
        return entry.name + ("" if np.isnan(typical) else f" ({round(typical, 2):g} {unit})")

    def voltages(self) -> TractionSet:
        finder = self._finder
        document = self.document
        cells = self.table("cells")
        found = finder.cell_families()
        if (
            found
            and finder.survey
            and found[0][0].message.is_extended_frame
            and not finder.survey.frames(found[0][0])
        ):
            finder.survey.match_by_pgn()
            if finder.survey.frames(found[0][0]):
                document.comment(
                    self.table(), "The log's J1939 priority or source address is not the DBC's."
                )
                document.set(self.table(), "id_mask", PGN_MASK)
        ends = [entry for entry in map(finder.extreme_cell, (LOWEST, HIGHEST)) if entry]
        if found and not finder.is_seen(found[0]) and self._has_other_voltages(found[0], ends):
            document.doubt(cells, f"The log has no valid {found[0][0].name}, nor any like it.")
            found = []
            ends = ends if finder.is_seen(ends) else []
        seen = [entry for entry in (found[0] if found else ends) if len(finder.values(entry)[1])]
        self._cell_v = float(np.mean([finder.typical(e) for e in seen])) if seen else np.nan
        is_one_message = found and len({id(entry.message) for entry in found[0]}) == 1
        index = finder.index_signal(found[0][0]) if is_one_message else None
        traction = TractionSet(finder, found[0] if found else ends, bool(found and not index))
        expected = self._choose_pack_voltage(traction)
        if not found:
            self._without_cells(ends, expected)
            self._watched = next(iter(seen), None)
            return traction
        if len(found) > 1 and len(found[1]) > 3 and says(found[1][0], CELL):
            document.doubt(cells, f"Signals like {found[1][0].name} look like cells too.")
        if index:
            count = write_indexed(document, cells, finder, found[0], index, expected)
            entries = found[0]
            self.used.append(index)
        else:
            entries = write_group(document, cells, finder, found[0], expected)
            count = len(entries)
            self._watched = entries[0]
        self._take(entries)
        document.summary.append(
            f"Cells: {count or 'unknown count'}, {entries[0].signal.name} to "
            f"{entries[-1].signal.name}"
        )
        if not seen:
            reason = "The log has no valid cell voltage" if finder.survey else "There was no log"
            document.doubt(
                cells,
                f"{reason} to confirm the number of cells. If some slots are empty, set count.",
            )
        elif abs(expected / count - 1) > 0.02:
            document.doubt(cells, f"The pack voltage suggests {expected:.1f} cells, not {count}.")
        return traction

    def _has_other_voltages(self, cells: list[Entry], ends: list[Entry]) -> bool:
        """For cells that the log does not show. Those that were never sent may merely be rare."""
        finder = self._finder
        if len(ends) == 2 and finder.is_seen(ends):
            return True
        is_sent = finder.survey is not None and bool(finder.survey.frames(cells[0]))
        return is_sent and finder.is_seen(finder.pack_voltages(cells))

    def _choose_pack_voltage(self, traction: TractionSet) -> float:
        """Returns the number of cells that it implies."""
        if not traction.voltages:
            return np.nan
        document = self.document
        table = self.table()
        entry, *others = traction.voltages
        shown = self._described(entry, "V")
        cells = traction.cells_in(entry)
        if traction.is_too_low(entry):
            document.doubt(table, f"{shown} is left out: it is too low to be the cells' sum.")
            return np.nan
        self._pack_voltage = entry
        self._use(table, "pack_voltage", entry)
        if (factor := traction.rescaling(entry)) != 1:
            scale = float(f"{entry.signal.scale * factor:.6g}")
            correction = self.table("corrections", entry.name)
            document.doubt(correction, f"{shown} cannot be right: its scale is set to {scale:g}.")
            document.set(correction, "scale", scale)
            self._finder.fields[entry] = self._finder.fields[entry].converted(factor)
        document.summary.append(f"Pack voltage: {(shown := self._described(entry, 'V'))}")
        if others:
            runner_up = self._described(others[0], "V")
            document.doubt(table, f"The pack voltage is {shown}; the runner-up is {runner_up}.")
        elif traction.is_auxiliary(entry):
            document.doubt(table, f"{shown} may be a 12 V or 24 V battery's, not the pack's.")
        return cells if 0 < cells <= MAX_CELLS else np.nan

    def _without_cells(self, ends: list[Entry], series: float) -> None:
        if len(ends) == 2:
            self._use(self.table("cells"), "lowest", ends[0])
            self._use(self.table("cells"), "highest", ends[1])
        elif self._pack_voltage is None:
            files = ", ".join(str(file.path) for file in self._finder.catalogue.files)
            self.document.lacks = (
                f"{files}: found no cell or pack voltage by name and unit. Add the BMS's DBC, "
                "or set cells.signals or pack_voltage yourself."
            )
            self.document.doubt(self.table(), self.document.lacks)
            return
        self.document.summary.append(
            "Cells: none; SoC will rest on "
            f"{'the lowest and highest' if len(ends) == 2 else 'the pack voltage'}"
        )
        if np.isnan(series) and len(ends) == 2 and self._pack_voltage:
            self.document.comment(self.table(), "The number of cells will be found on the bus.")
            return
        if np.isnan(series):
            pack_v = self._finder.typical(self._pack_voltage) if self._pack_voltage else np.nan
            series = min(likely_series(pack_v), MAX_CELLS) if pack_v > 1 else 16
            self.document.doubt(
                self.table(),
                "The number of cells in series is a guess, and SoC depends on it: set series."
                + " Lead-acid, which may have this voltage too, is not supported."
                * may_be_lead_acid(pack_v),
            )
        self.document.set(self.table(), "series", round(series))

    def cell_model(self, wishes: Wishes) -> None:
        pack = self.table()
        capacity_ah = wishes.capacity_ah
        cell = wishes.cell or ("generic-nmc" if self._cell_v >= _SURELY_NOT_LFP_V else "auto")
        is_generic = cell.lower() == "auto" or cell.lower().startswith("generic-")
        if capacity_ah is None and is_generic:
            capacity_ah = GUESSED_CAPACITY_AH
            self.document.doubt(pack, f"capacity_ah is a placeholder: {SET_CAPACITY}")
        capacity_ah = capacity_ah or load_cell(cell).capacity_ah
        if cell == "auto":
            self.document.comment(pack, "The voltages will tell the chemistry. Name it if you can.")
        self.document.set(pack, "cell", wishes.cell_key or cell)
        self.document.set(pack, "capacity_ah", capacity_ah)
        self.document.summary.append(f"Cell model: {cell}, {capacity_ah:g} Ah")

    def current(self, traction: TractionSet) -> None:
        table = self.table("current")
        witnesses = [entry for entry in (self._pack_voltage, self._watched) if entry]
        if not (found := traction.currents(self._pack_voltage, witnesses)):
            self.document.doubt(
                table,
                "No pack current was found, so SoC can only follow the voltage. Add its DBC and "
                "set signal.",
            )
            return
        if len(found) > 1:
            chosen, runner_up = (self._described(entry, "A") for entry in found[:2])
            self.document.doubt(table, f"The current is {chosen}; the runner-up is {runner_up}.")
        if any(v.message is found[0].message and traction.is_too_low(v) for v in traction.voltages):
            self.document.doubt(
                table,
                f"{found[0].name} comes with a voltage that is too low. Unless the contactor was "
                "open, this bus uses that identifier for something else.",
            )
        self._use(table, "signal", found[0])
        write_current(
            self.document,
            table,
            self.table("corrections", found[0].name),
            self._finder,
            found[0],
            witnesses,
        )

    def temperatures_and_soc(self) -> None:
        finder = self._finder
        document = self.document
        table = self.table("temperatures")
        if family := finder.temperatures():
            entries = write_group(document, table, finder, family)
            self._take(entries)
            document.summary.append(f"Temperatures: {len(entries)}, from {entries[0].signal.name}")
            if finder.typical(entries[0]) > _UNLIKELY_C:
                shown = self._described(entries[0], "degC")
                document.doubt(table, f"{shown} is too hot for a cell. If it is wrong, remove it.")
        else:
            document.doubt(table, "No cell temperature was found; assumed_c (25) will be used.")
        for entry in finder.socs():
            typical = finder.typical(entry)
            in_tenths = entry.signal.scale == 1 and 1000 <= (entry.signal.maximum or 0) <= 1023
            if in_tenths:
                document.set(self.table("corrections", entry.name), "scale", 0.1)
            if in_tenths or not (typical > 110 or (typical <= 1 and not entry.signal.unit)):
                self._use(self.table(), "bms_soc", entry)
                document.summary.append(f"The BMS's SoC: {entry.signal.name}")
                break
