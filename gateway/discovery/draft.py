"""A config drafted from DBC files and, where there is one, a log."""

import os
from pathlib import Path

import numpy as np

from gateway.cell.cell_file import load_cell
from gateway.decoding.dbc import Catalogue, Entry
from gateway.discovery.current import write_current
from gateway.discovery.document import Document, table_name
from gateway.discovery.groups import write_group, write_indexed
from gateway.discovery.messages import write_messages
from gateway.discovery.names import HIGHEST, LOWEST, name_of, says
from gateway.discovery.signals import CELL, Finder
from gateway.discovery.survey import PGN_MASK, Survey
from gateway.errors import InputError
from gateway.settings.config import FORMAT_VERSION, Mqtt

_GUESSED_CAPACITY_AH = 100.0
_LFP_V = (3.0, 3.42)
_SURELY_NOT_LFP_V = 3.66


def draft_config(
    catalogue: Catalogue,
    survey: Survey | None,
    name: str,
    cell: str | None,
    capacity_ah: float | None,
    folder: Path,
) -> Document:
    draft = _Draft(Finder(catalogue, survey), name)
    document, pack = draft.document, draft.table()
    document.comment(
        "",
        "Written by `bms-gateway init`. Look over the lines marked CHECK; docs/configuration.md "
        "has every key.",
    )
    document.set("", "format_version", FORMAT_VERSION)
    document.set("mqtt", "url", Mqtt().url)
    document.set("mqtt", "home_assistant", False)
    document.set(pack, "dbc", [_from(folder, file.path) for file in catalogue.files])
    draft.voltages()
    draft.cell_model(cell, capacity_ah, folder)
    draft.current()
    draft.temperatures_and_soc()
    write_messages(document, name, draft.used, survey)
    return document


def _from(folder: Path, file: Path) -> str:
    """Relative if the file is under the config's folder, so that the two can move together."""
    inside = file.resolve().is_relative_to(folder.resolve())
    return os.path.relpath(file.resolve(), folder.resolve()) if inside else str(file.resolve())


class _Draft:
    def __init__(self, finder: Finder, name: str) -> None:
        self.document, self._finder, self._name = Document(), finder, name
        self.used: list[Entry] = []
        self._cell_v = np.nan
        self._pack_voltage: Entry | None = None
        self._watched: Entry | None = None

    def table(self, *parts: str) -> str:
        return table_name("packs", self._name, *parts)

    def _use(self, table: str, key: str, entry: Entry) -> None:
        self.document.set(table, key, name_of(self._finder.catalogue, entry))
        self.used.append(entry)

    def voltages(self) -> None:
        finder, document, cells = self._finder, self.document, self.table("cells")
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
        ends = [] if found else [e for e in map(finder.extreme_cell, (LOWEST, HIGHEST)) if e]
        seen = [entry for entry in (found[0] if found else ends) if len(finder.values(entry)[1])]
        self._cell_v = float(np.mean([finder.typical(e) for e in seen])) if seen else np.nan
        expected = self._choose_pack_voltage(seen, len(seen) if found else 1)
        if not found:
            self._without_cells(ends, expected)
            return
        if len(found) > 1 and len(found[1]) > 3 and says(found[1][0], CELL):
            document.doubt(cells, f"Signals like {found[1][0].name} look like cells too.")
        if (
            index := finder.index_signal(found[0][0])
            if len({id(e.message) for e in found[0]}) == 1
            else None
        ):
            count, entries = (
                write_indexed(document, cells, finder, found[0], index, expected),
                found[0],
            )
            self.used.append(index)
        else:
            entries = write_group(document, cells, finder, found[0], expected)
            count, self._watched = len(entries), entries[0]
        self.used += entries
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

    def _choose_pack_voltage(self, seen: list[Entry], least_cells: int) -> float:
        """Returns the number of cells that it implies."""
        for entry in self._finder.pack_voltages():
            cells = self._finder.cells_in(entry, seen)
            if cells < 0.5 * least_cells and self._finder.typical(entry) > 0:
                self._finder.strangers.add(id(entry.message))
                self.document.doubt(
                    self.table(),
                    f"{entry.message.name} is left out: its pack voltage is not the cells' sum.",
                )
                continue
            self._pack_voltage = entry
            self._use(self.table(), "pack_voltage", entry)
            return cells if cells > 0 else np.nan
        return np.nan

    def _without_cells(self, ends: list[Entry], series: float) -> None:
        if len(ends) == 2:
            self._use(self.table("cells"), "lowest", ends[0])
            self._use(self.table("cells"), "highest", ends[1])
        elif self._pack_voltage is None:
            files = ", ".join(str(file.path) for file in self._finder.catalogue.files)
            raise InputError(
                f"{files}: found no cell or pack voltage by name and unit. Add the BMS's DBC, "
                "or map the signals yourself, starting from config/example.toml."
            )
        self.document.summary.append(
            "Cells: none; SoC will rest on "
            f"{'the lowest and highest' if len(ends) == 2 else 'the pack voltage'}"
        )
        if np.isnan(series):
            pack_v = self._finder.typical(self._pack_voltage) if self._pack_voltage else np.nan
            # 96 is by far the commonest string in cars, and 15 or 16 LFP cells in homes.
            series = 96 if 310 < pack_v < 405 else pack_v / (3.3 if 46 < pack_v < 56 else 3.8)
            series = series if series >= 1 else 16
            self._cell_v = pack_v / round(series)
            self.document.doubt(
                self.table(),
                "The number of cells in series is a guess, and SoC depends on it: set series.",
            )
        self.document.set(self.table(), "series", round(series))

    def cell_model(self, cell: str | None, capacity_ah: float | None, folder: Path) -> None:
        pack = self.table()
        if cell is None:
            cell = "generic-lfp" if _LFP_V[0] < self._cell_v < _LFP_V[1] else "generic-nmc"
            if np.isnan(self._cell_v):
                self.document.doubt(
                    pack,
                    "The chemistry is a guess: cell may be generic-nmc, generic-nca or "
                    "generic-lfp.",
                )
            elif self._cell_v < _SURELY_NOT_LFP_V:
                self.document.doubt(
                    pack,
                    f"At {self._cell_v:.2f} V the chemistry is likely, not certain: check cell.",
                )
        if capacity_ah is None and cell.lower().startswith("generic-"):
            capacity_ah = _GUESSED_CAPACITY_AH
            self.document.doubt(pack, "capacity_ah is a placeholder: set it from the pack's label.")
        model = load_cell(cell, capacity_ah)
        self.document.set(pack, "cell", _from(folder, Path(cell)) if Path(cell).is_file() else cell)
        self.document.set(pack, "capacity_ah", model.capacity_ah)
        self.document.summary.append(f"Cell model: {cell}, {model.capacity_ah:g} Ah")

    def current(self) -> None:
        table = self.table("current")
        if not (found := self._finder.currents(self._pack_voltage)):
            self.document.doubt(
                table,
                "No pack current was found, so SoC can only follow the voltage. Add its DBC and "
                "set signal.",
            )
            return
        if len(found) > 1:
            self.document.comment(
                table, f"Other candidates: {', '.join(other.name for other in found[1:5])}."
            )
        self._use(table, "signal", found[0])
        witnesses = [entry for entry in (self._pack_voltage, self._watched) if entry]
        write_current(
            self.document,
            table,
            self.table("corrections", found[0].name),
            self._finder,
            found[0],
            witnesses,
        )

    def temperatures_and_soc(self) -> None:
        finder, document, table = self._finder, self.document, self.table("temperatures")
        if family := finder.temperatures():
            entries = write_group(document, table, finder, family)
            self.used += entries
            document.summary.append(f"Temperatures: {len(entries)}, from {entries[0].signal.name}")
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
