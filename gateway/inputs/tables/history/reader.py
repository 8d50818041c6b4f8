"""One battery of an export as rows in our units, with its gaps marked.

The rows are made anew for each pass. The first pass keeps a survey, rows spread evenly over the
whole history, from which the units, the sign and the number of cells are found.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gateway.core.arrays import Bools, Floats
from gateway.core.errors import InputError
from gateway.core.model.chemistry import Family
from gateway.core.values.description import Basis
from gateway.inputs.tables import physics
from gateway.inputs.tables.history import counting
from gateway.inputs.tables.history.export import Export
from gateway.inputs.tables.history.rows import Block, RowMaker, signals_of
from gateway.inputs.tables.history.timeline import Timeline
from gateway.inputs.tables.naming.batteries import Battery, SeveralBatteriesError, choose_battery
from gateway.inputs.tables.naming.devices import Signal
from gateway.inputs.tables.sign import Evidence, discharge_sign, refuse_unsigned
from gateway.inputs.tables.times.column import Times
from gateway.inputs.tables.values import Hints, Note

_SURVEYED_VALUES = 1_500_000
_USUAL_CELL_V = 3.5
_MOST_REPEATED_SHARE = 0.95


@dataclass(frozen=True)
class Rows:
    """In order of time. NaN is a value that the row lacks."""

    time_s: Floats
    gap_after: Bools
    """The pack was out of sight from this row to the next."""
    current_a: Floats
    """Positive on discharge. It holds until the next row, unless there is a mean."""
    mean_ahead_a: Floats
    """From this row to the next, where more is known of the current than the rows show."""
    cells_v: list[Floats]
    """For the basis `pack_voltage`, one average cell."""
    pack_v: Floats | None
    temperatures_c: list[Floats]
    bms_soc_pct: Floats | None


def battery_in(
    export: Export, hints: Hints, series: int | None, families: Sequence[Family]
) -> Battery:
    """The battery that is meant. A question about that asks for its number of cells too."""
    candidates = [each.reader.candidate() for each in export.series.values()]
    try:
        return choose_battery(
            export.name,
            candidates,
            hints.columns,
            list(export.titles),
            hints.battery,
            can_name=True,
        )
    except SeveralBatteriesError as error:
        first = error.batteries[0]
        if series or first.known_cells or not first.voltage:
            raise
        pack_v = first.voltage.values / first.voltage.divisor
        counts = counting.possible_counts(pack_v, families)
        if first.voltage.typical < physics.HIGHEST_CELL_V or len(counts) == 1:
            raise
        raise InputError(f"{error} Also, {counting.series_question(pack_v, counts)}") from None


class History:
    """`series` is the stated number of cells in series, and `families` what they may be."""

    def __init__(
        self,
        export: Export,
        battery: Battery,
        hints: Hints,
        series: int | None,
        families: Sequence[Family],
        note: Note,
    ) -> None:
        if hints.temperature_c is not None:
            battery = replace(battery, temperatures=[])
        self.name = export.name
        self._battery = battery
        self._note = note
        readers = list(export.series.values())
        taken = [readers[signal.place] for signal in signals_of(battery)]
        for each in taken:
            each.reader.check_unit(export.name)
        if not taken[0].pieces:
            raise self._too_few()
        sheets = [export.sheets[file] for file in taken[0].pieces]
        timeline = Timeline(export, taken, hints, note)
        self._maker = RowMaker(timeline, battery, readers, any(s.value_title for s in sheets))
        self._stride = 1 + sum(each.reader.count for each in taken) // _SURVEYED_VALUES
        survey = self._survey()
        self._tell_dropped(sum(each.reader.codes for each in taken))

        pack_v, cells_v = self._voltages(survey)
        known = counting.known_count(pack_v, cells_v, bool(battery.cells), series)
        # The units are found to a factor of a thousand, so for them a rough count will do.
        self.series = known or (
            round(battery.voltage.typical / _USUAL_CELL_V) or 1 if battery.voltage else 1
        )
        self.basis = self._basis(pack_v, cells_v)
        if battery.temperatures and not any(each.unit_known for each in battery.temperatures):
            physics.refuse_cool_fahrenheit(self.name, min(s.typical for s in battery.temperatures))
        self._to_celsius = [
            physics.celsius_conversion(self.name, sensor.values, sensor.unit_known, note)
            for sensor in battery.temperatures
        ]
        self._flow_divisor = 1.0
        ticks_a_second, self._flow_divisor = self._find_units(survey, sheets[0].times, hints)
        if ticks_a_second != 1:
            timeline.ticks_a_second = ticks_a_second
            survey = self._survey()
        self.series = known or self._count_cells(self._converted(survey), families, hints, series)
        sign = self._find_sign(self._converted(survey), hints)
        self._flow_divisor *= sign
        self.survey = self._converted(survey)
        self._tell_units(per_unit=abs(self._flow_divisor))
        self.titles = self._titles(sheets[0].time_title, sign)
        """The columns that were taken, by role."""

    def blocks(self) -> Iterator[Rows]:
        """Each begins with the last row of the one before."""
        return map(self._converted, self._maker.blocks())

    def _too_few(self) -> InputError:
        return InputError(
            f"{self.name}: fewer than two rows have a time and a current. Check the columns, or "
            "export a longer span."
        )

    def _survey(self) -> Block:
        """It also counts the rows and the gaps, and finds the usual time between rows."""
        self.row_count = self.gap_count = 0
        parts: list[Floats] = []
        stretches = []
        intervals_s = []
        for block in self._maker.blocks():
            first = bool(parts)
            rows = slice(first + -self.row_count % self._stride, None, self._stride)
            parts.append(
                np.array([block.time_s, block.flow, *block.values.values()])[:, rows].copy()
            )
            stretches.append(
                (self.gap_count + block.gap_after.cumsum() - block.gap_after)[rows].copy()
            )
            intervals_s.append(np.diff(block.time_s)[~block.gap_after[:-1]][:: self._stride].copy())
            self.row_count += len(block.time_s) - first
            self.gap_count += int(block.gap_after.sum())
        if self.row_count < 2:
            raise self._too_few()
        usual_s = np.concatenate(intervals_s)
        self.period_s = float(np.median(usual_s)) if len(usual_s) else 1.0
        time_s, flow, *values = np.hstack(parts)
        stretch = np.concatenate(stretches)
        gap_after = np.diff(stretch, append=stretch[-1]) > 0
        return Block(
            time_s, gap_after, flow, np.nan * flow, dict(zip(block.values, values, strict=True))
        )

    def _tell_dropped(self, codes: int) -> None:
        repeated = self._maker.repeated_rows
        unread = self._maker.rows_without_flow
        if repeated > _MOST_REPEATED_SHARE * (repeated + self.row_count) and self.period_s != 60:
            raise InputError(
                f"{self.name}: {repeated} rows have only {self.row_count} different times. Name a "
                "column with the whole time with --column time=TITLE."
            )
        flow = "current or no direction" if self._battery.direction else "current"
        for count, what in (
            (repeated, "rows are dropped, since a later row has the same time"),
            (unread, f"rows are dropped, since they have no {flow}"),
            (codes, "values are codes such as 65535, and are taken as no reading"),
        ):
            if count:
                self._note(f"{self.name}: {count} {what}.")

    def _tell_units(self, per_unit: float) -> None:
        """Of the columns that give none. `per_unit` is what the flow was divided by."""
        battery = self._battery
        guessed = {}
        if per_unit == 1 and not battery.flow[0].unit_known:
            guessed["power" if battery.by_power else "current"] = "W" if battery.by_power else "A"
        for role, signal in (
            ("voltage", battery.voltage),
            ("cells", [*battery.known_cells, None][0]),
        ):
            if signal and not signal.unit_known:
                guessed[role] = "V" if signal.divisor == 1 else "mV"
        sensors = zip(battery.temperatures, self._to_celsius, strict=True)
        if any(not sensor.unit_known and factors == (1, 0) for sensor, factors in sensors):
            guessed["temperature"] = "degC"
        if guessed:
            listed = ", ".join(f"{role} in {unit}" for role, unit in guessed.items())
            self._note(f"{self.name}: with no unit given, it is read as {listed} (--unit if not).")

    def _voltages(self, block: Block) -> tuple[Floats | None, list[Floats]]:
        def in_volts(signal: Signal) -> Floats:
            values = block.values[signal.place] / signal.divisor
            # Leaf Spy marks a cell that is being balanced with a minus.
            return np.abs(values) if signal.title.upper().startswith("CP") else values

        voltage = self._battery.voltage
        return in_volts(voltage) if voltage else None, list(
            map(in_volts, self._battery.known_cells)
        )

    def _basis(self, pack_v: Floats | None, cells_v: list[Floats]) -> Basis:
        """The extreme cells serve unless most rows have only the pack's voltage."""
        if self._battery.cells:
            return "cells"
        pack_rows = 0 if pack_v is None else np.count_nonzero(pack_v > 0)
        if len(cells_v) == 2 and 2 * min(np.count_nonzero(v > 0) for v in cells_v) > pack_rows:
            return "lowest_and_highest"
        return "pack_voltage"

    def _converted(self, block: Block) -> Rows:
        battery = self._battery
        pack_v, cells_v = self._voltages(block)
        if self.basis == "pack_voltage" and pack_v is not None:
            cells_v = [pack_v / self.series]
        divisor: Floats | float = self._flow_divisor
        if battery.by_power:
            divisor = divisor * _terminal_v(pack_v, cells_v, self.series)
        temperatures_c = [
            physics.in_celsius(block.values[sensor.place], conversion)
            for sensor, conversion in zip(battery.temperatures, self._to_celsius, strict=True)
        ]
        return Rows(
            time_s=block.time_s,
            gap_after=block.gap_after,
            current_a=block.flow / divisor + 0.0,
            mean_ahead_a=block.mean_ahead / divisor,
            cells_v=cells_v,
            pack_v=pack_v,
            temperatures_c=temperatures_c,
            bms_soc_pct=block.values[battery.soc.place] / battery.soc.divisor
            if battery.soc
            else None,
        )

    def _find_units(self, survey: Block, times: Times, hints: Hints) -> tuple[float, float]:
        """What the time and the flow must be divided by."""
        rows = self._converted(survey)
        flow = self._battery.flow[0]
        divisor = 1.0
        if self._battery.by_power and not flow.unit_known:
            divisor = physics.power_divisor(
                f"{self.name}: '{flow.title}'",
                rows.current_a,
                _middle_v(rows),
                hints.capacity_ah,
                self._note,
            )
        ticks_a_second, per_amp = physics.divisors(
            self.name,
            times._replace(seconds=rows.time_s),
            rows.current_a / divisor,
            flow.unit_known or self._battery.by_power,
            hints.capacity_ah,
            self._note,
        )
        if per_amp != 1 and (survey.flow % 1).any():
            raise InputError(
                f"{self.name}: '{flow.title}' is too large for amperes, and has fractions. If it "
                "is in milliamps, give --unit current=mA. If it has an offset, or wraps in place "
                "of a sign, correct that in the export."
            )
        if times.unit_assumed and ticks_a_second == 1:
            self._note(f"{self.name}: its times are read as seconds (--unit time=min if not).")
        return ticks_a_second, divisor * per_amp

    def _count_cells(
        self, rows: Rows, families: Sequence[Family], hints: Hints, stated: int | None
    ) -> int:
        pack_v = np.empty(0) if rows.pack_v is None else rows.pack_v
        peak_a = float(np.percentile(np.abs(rows.current_a), 95))
        run_ah = physics.longest_run_ah(rows.time_s, rows.current_a, peak_a)
        counts = counting.possible_counts(pack_v, families, run_ah / (hints.capacity_ah or np.inf))
        evidence = "its voltage"
        if len(counts) > 1 and rows.bms_soc_pct is not None:
            borne_out = counting.borne_out(counts, pack_v, rows.bms_soc_pct / 100, families)
            counts = borne_out if len(borne_out) == 1 else counts
            evidence = "its voltage at the SoC that it shows"
        if len(counts) != 1 or stated:
            raise InputError(f"{self.name}: {counting.series_question(pack_v, counts)}")
        self._note(f"{self.name}: only {counts[0]} cells fit {evidence} (--series if not).")
        return counts[0]

    def _find_sign(self, rows: Rows, hints: Hints) -> int:
        battery = self._battery
        evidence = Evidence(
            rows.time_s, rows.current_a, _middle_v(rows), rows.gap_after, rows.bms_soc_pct
        )
        if len(battery.flow) == 2 or (battery.direction and battery.direction.unit_known):
            return 1
        refuse_unsigned(self.name, battery.flow[0].title, evidence, hints, self._note)
        return discharge_sign(self.name, battery.flow[0].title, evidence, hints, self._note, False)

    def _titles(self, time_title: str, sign: int) -> dict[str, list[str]]:
        battery = self._battery
        flow = "power" if battery.by_power else "current"
        if len(battery.flow) == 1 and not battery.direction:
            flow += f", {'dis' * (sign > 0)}charge positive"
        cells = {
            "cells": "cells",
            "lowest_and_highest": "lowest and highest cell",
            "pack_voltage": "cell, to count them" if battery.voltage else "cell",
        }
        taken: dict[str, Sequence[Signal | None]] = {
            cells[self.basis]: battery.known_cells,
            "voltage": [battery.voltage],
            flow: battery.flow,
            "direction": [battery.direction],
            "temperature": battery.temperatures,
            "soc, for comparison only": [battery.soc],
        }
        titles = {role: [each.title for each in group if each] for role, group in taken.items()}
        return {"time": [time_title]} | {role: names for role, names in titles.items() if names}


def _middle_v(rows: Rows) -> Floats:
    """One cell that has been read, and is not at the end of the string."""
    return max(rows.cells_v[len(rows.cells_v) // 2 :], key=lambda v: np.count_nonzero(v > 0))


def _terminal_v(pack_v: Floats | None, cells_v: list[Floats], series: int) -> Floats:
    """The voltage that turns power into current. A row without one takes the nearest rows'."""
    voltage_v = np.median(cells_v, axis=0) * series if pack_v is None else pack_v
    known = voltage_v > 0
    known &= voltage_v > (np.median(voltage_v[known]) / 2 if known.any() else 0)
    rows = np.arange(len(voltage_v))
    if not known.any():
        return np.full(len(rows), np.inf)
    return np.asarray(np.interp(rows, rows[known], voltage_v[known]))
