"""The `current` table of a draft config: the sign, and what may be wrong with the signal."""

from dataclasses import replace

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.model.polarity import discharge_is_positive
from gateway.inputs.can.decoding.dbc import Entry
from gateway.inputs.discovery.document import Document, TableName
from gateway.inputs.discovery.signals import Finder

_UNLIKELY_STEADY_A = 500.0


def write_current(
    document: Document,
    table: TableName,
    correction: TableName,
    finder: Finder,
    entry: Entry,
    voltages: list[Entry],
) -> None:
    field = finder.fields[entry]
    name = entry.signal.name
    if not field.signed and field.offset * field.scale >= 0:
        share = (finder.values(entry)[1] - field.offset) / field.scale / field.bits.mask
        if (share > 0.9).any() and ((share > 0.4) & (share < 0.6)).mean() < 0.05:
            document.doubt(
                correction, f"{name} wraps around zero in the log, so it is read as signed."
            )
            document.set(correction, "signed", True)
            finder.fields[entry] = replace(
                field, signed=True, not_available=frozenset()
            ).with_top_code_reserved()
        else:
            others = [s.name for s in entry.message.signals if s.length <= 8 and not s.unit]
            perhaps = f" (perhaps {others[0]})" if others else ""
            document.doubt(
                table,
                f"{name} cannot be negative. If it is a magnitude, set direction_signal{perhaps} "
                "and charge_values. If the DBC is wrong, correct it with signed = true.",
            )
    if abs(typical_a := finder.typical(entry)) > _UNLIKELY_STEADY_A:
        document.doubt(
            table,
            f"{name} reads about {typical_a:.0f} A. If so much is unlikely, correct its offset.",
        )
    positive = _discharge_is_positive(finder, entry, voltages)
    if positive is None:
        document.doubt(
            table,
            "The current's sign is not confirmed. If it reads positive while charging, set "
            'positive = "charge".',
        )
    sign = "charge" if positive is False else "discharge"
    document.set(table, "positive", sign)
    document.summary.append(f"Current: {name}, positive on {sign}")


def sign_by_voltage(current: tuple[Floats, Floats], voltage: tuple[Floats, Floats]) -> bool | None:
    """From the times and values of each: whether discharge is positive, if the voltage answers."""
    time_s, current_a = current
    at_s, voltage_v = voltage
    if min(len(time_s), len(at_s)) < 3:
        return None
    # Readings a second apart: a voltage often lags its current by a few frames.
    rows = np.unique(np.floor(at_s), return_index=True)[1]
    return discharge_is_positive(
        at_s[rows], np.interp(at_s[rows], time_s, current_a), voltage_v[rows]
    )


def _discharge_is_positive(finder: Finder, entry: Entry, voltages: list[Entry]) -> bool | None:
    """The current's sign, told from the voltage's response or else from the BMS's own SoC."""
    time_s, current_a = finder.values(entry)
    if len(time_s) < 3:
        return None
    for witness in voltages:
        if (seen := sign_by_voltage((time_s, current_a), finder.values(witness))) is not None:
            return seen
    for witness in finder.socs()[:1]:
        soc_pct = finder.values(witness)[1]
        one_way = abs(current_a.mean()) > 0.5 * np.abs(current_a).mean()
        if len(soc_pct) and one_way and 0.5 < abs(soc_pct[-1] - soc_pct[0]) <= 100:
            return bool((soc_pct[-1] - soc_pct[0]) * current_a.mean() < 0)
    return None
