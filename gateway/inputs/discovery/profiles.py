"""A log in; the built-in profiles that can read it, best first, out."""

from typing import NamedTuple, get_args

import numpy as np

from gateway.core import bundled_files
from gateway.core.model.plausibility import is_any_cell
from gateway.core.values.description import Basis
from gateway.core.values.findings import Count, Verdict
from gateway.core.values.readings import Role
from gateway.inputs.can.decoding.decoder import Decoder
from gateway.inputs.can.decoding.mapping import Mapping
from gateway.inputs.can.frame import Frames
from gateway.inputs.config.pack import Pack
from gateway.inputs.config.profiles import profile_pack
from gateway.inputs.discovery.current import sign_by_voltage
from gateway.inputs.discovery.survey import Survey

_MOST_FRAMES = 100_000
_MOST_CORRUPT = 0.3
_CELLS_WITHOUT_CURRENT = 8

# A BMS that adds its address to every identifier, and the one that it always sends.
_ADDRESSED_IDS = {"jk-bms": 0x2F4}
_LAST_ADDRESS = 15


class Fit(NamedTuple):
    """What one profile makes of the log."""

    name: str
    pack: Pack
    messages: int
    """How many of the profile's messages the log has."""
    cells: int
    """How many voltages it gives the estimator, not counting a pack voltage that stands in."""
    cells_v: float | None
    """Their median, if they are measured and not worked out from the pack voltage."""
    has_current: bool
    channels: list[str]
    """The log's channels that carry the profile's signals."""
    sign_agrees: bool | None
    series: int | None
    series_doubt: Verdict | None


def fitting_profiles(survey: Survey) -> list[Fit]:
    frames = Frames.joined(survey.batches)[:_MOST_FRAMES]
    fits = (
        _fit(name, address, frames, survey)
        for name in bundled_files.by_name(bundled_files.PROFILES)
        for address in _addresses(name, frames)
    )
    # Of the home batteries, which share their identifiers, most count a charge as positive.
    return sorted(
        filter(None, fits),
        key=lambda fit: (
            fit.sign_agrees is not False,
            fit.messages,
            fit.cells,
            fit.pack.current.positive == "charge",
        ),
        reverse=True,
    )


def _addresses(name: str, frames: Frames) -> list[int]:
    if name not in _ADDRESSED_IDS:
        return [0]
    found = np.unique(frames.can_id) - _ADDRESSED_IDS[name]
    return sorted({0, *found[(found >= 0) & (found <= _LAST_ADDRESS)].tolist()})


def _fit(name: str, address: int, frames: Frames, survey: Survey) -> Fit | None:
    pack = profile_pack(name).model_copy(update={"id_offset": address})
    mapping = Mapping(pack, name)
    decoder = Decoder(mapping)
    readings, findings = decoder.decode(frames)
    counts = [each for each in (*findings, *decoder.finish()) if isinstance(each, Count)]
    origins = {message.origin for message in mapping.messages if not message.is_only_watched}
    counts = [count for count in counts if count.origin in origins]
    heard = [count for count in counts if count.total == "frames" and count.amount]
    corrupt = sum(count.amount for count in counts if count.total == "corrupt")
    cells = readings.only(Role.CELL)
    current = readings.only(Role.CURRENT)
    cell_count = len(np.unique(cells.index))
    if (
        cell_count < (1 if len(current) else _CELLS_WITHOUT_CURRENT)
        or len(readings.rows(Role.REFUSED_CELL)) > len(cells)
        or corrupt > _MOST_CORRUPT * sum(count.amount for count in heard)
    ):
        return None
    first = cells[cells.index == cells.index[0]]
    bases = readings.only(Role.BASIS).value
    series = readings.only(Role.SERIES).value
    stands_in = len(bases) and get_args(Basis)[int(bases[-1])] == "pack_voltage"
    is_measured = not stands_in and mapping.basis != "pack_voltage"
    cell_v = float(np.median(cells.value))
    model = mapping.model
    # The count that divides a pack voltage is the profile's, and is only right for its own cell.
    is_its_own = model.voltage_min_v <= cell_v <= model.voltage_max_v + 0.2
    if not (is_its_own or (is_measured and is_any_cell(cell_v))):
        return None
    doubts = [f for f in findings if isinstance(f, Verdict) and f.event == "series_doubtful"]
    return Fit(
        name,
        pack,
        len({count.origin for count in heard}),
        0 if stands_in else cell_count,
        cell_v if is_measured else None,
        len(current) > 0,
        survey.channels_of(message.can_id for message in mapping.messages),
        sign_by_voltage((current.time_s, current.value), (first.time_s, first.value)),
        int(series[-1]) or None if len(series) else None,
        doubts[-1] if doubts and doubts[-1].holds else None,
    )
