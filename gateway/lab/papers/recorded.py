"""A lab recording as the samples that an estimator takes."""

from collections.abc import Sequence

import numpy as np

from gateway.core.arrays import Bools, Floats
from gateway.core.model.cell import CellModel
from gateway.core.model.gaps import unusually_long
from gateway.core.model.recurrence import lag
from gateway.core.model.rest import MOST_OFFSET_C
from gateway.core.values import current_quality
from gateway.core.values.recording import Recording
from gateway.core.values.sample import Sample

VOLTAGE = Sample._fields.index("voltage_v")
_ASLEEP = Sample._fields.index("asleep_s")
_COLUMNS = Sample._fields.index("after_gap")
# A cycler logs this seldom only while the current is steady; a shorter gap is lost rows.
_STEADY_GAP_S = 30.0
_REST_C = 0.002
_LONGEST_REST_S = 600.0
_STILL_V = 0.02
_STEADY_SHARE = 0.02
# Polarisation builds up and fades too, so the OCV gives only rough bounds on the voltage's move.
_LEAST_MOVE_SHARE = 0.25
_MOVE_MARGIN_V = 0.15


def after_gaps(time_s: Floats, current_a: Floats, voltage_v: Floats, model: CellModel) -> Bools:
    """A long interval is no gap if it is a rest or a steady current that was logged sparsely."""
    gaps = np.append(False, unusually_long(time_s))
    for row in np.flatnonzero(gaps):
        elapsed_s = time_s[row] - time_s[row - 1]
        fall_v = voltage_v[row - 1] - voltage_v[row]
        before_c, after_c = current_a[row - 1 : row + 1] / model.capacity_ah
        if abs(after_c) <= MOST_OFFSET_C and elapsed_s <= _LONGEST_REST_S:
            gaps[row] = False
        elif max(abs(before_c), abs(after_c)) <= _REST_C:
            gaps[row] = not abs(fall_v) < _STILL_V
        elif abs(after_c - before_c) <= _STEADY_SHARE * abs(after_c):
            gaps[row] = not _follows_charge(after_c * elapsed_s / 3600, fall_v, model)
    return gaps


def _follows_charge(discharged: float, fall_v: float, model: CellModel) -> bool:
    """Whether that share of the capacity, anywhere on the curve, could move the voltage so."""
    if abs(discharged) > 1:
        return False
    soc = np.linspace(0, 1 - abs(discharged), 50)
    ocv_v = model.ocv_v.mean(axis=0)
    lower_v, upper_v = (np.interp(soc + n, model.ocv_soc, ocv_v) for n in (0, abs(discharged)))
    moves_v = upper_v - lower_v
    move_v = fall_v * np.sign(discharged)
    return bool(_LEAST_MOVE_SHARE * moves_v.min() <= move_v <= moves_v.max() + _MOVE_MARGIN_V)


def current_spikes(time_s: Floats, current_c: Floats) -> Bools:
    """The same rule as on a bus: a wild reading stands only if the next one bears it out."""
    spikes = ~np.isfinite(current_c)
    rows = np.flatnonzero(~spikes).tolist()
    times_s = time_s.tolist()
    values = current_c.tolist()
    before = 0.0
    before_s = -np.inf
    for row, following in zip(rows, [*rows[1:], None], strict=True):
        after = before if following is None else values[following]
        suspect = current_quality.is_suspect(values[row] - before, times_s[row] - before_s)
        if suspect and current_quality.was_spike(before, values[row], after):
            spikes[row] = True
        else:
            before = values[row]
            before_s = times_s[row]
    return spikes


def to_samples(recording: Recording, model: CellModel) -> Floats:
    """(row, field of `Sample`). A row's current belongs to the interval before it.

    If that interval is a gap, no charge is counted, and the cell is taken to have rested.
    """
    time_s = recording.time_s
    spikes = current_spikes(time_s, recording.current_a / model.capacity_ah)
    low_v, high_v = model.plausible_v
    refused = spikes | (recording.voltage_v < low_v) | (recording.voltage_v > high_v)
    last_good = np.maximum.accumulate(np.where(spikes, -1, np.arange(len(time_s))))
    current_a = np.where(last_good < 0, 0, recording.current_a[last_good])
    elapsed_s = np.diff(time_s, prepend=time_s[0])
    step_a = np.diff(current_a, prepend=current_a[0])
    unresolved = np.where(
        elapsed_s < _STEADY_GAP_S, 1 - current_quality.RESOLVED_S / np.maximum(elapsed_s, 1), 0
    )
    recent_a2 = lag(np.exp(-elapsed_s / current_quality.LOAD_MEMORY_S), step_a**2)
    variance_a2 = current_quality.mean_variance(step_a**2, recent_a2, unresolved)
    seen = ~after_gaps(time_s, current_a, recording.voltage_v, model)
    variance_a2 *= seen * (_STEADY_GAP_S / np.maximum(elapsed_s, _STEADY_GAP_S)) ** 2
    sample = Sample(
        elapsed_s=elapsed_s,
        mean_current_a=seen * (current_a - 0.5 * unresolved * step_a),
        mean_variance_a2=variance_a2,
        measured_share=seen.astype(float),
        lost_s=0 * elapsed_s,
        asleep_s=~seen * elapsed_s,
        dead_band_as=0 * elapsed_s,
        current_a=current_a,
        current_variance_a2=np.zeros_like(time_s),
        voltage_v=np.where(refused, np.nan, recording.voltage_v),
        temperature_c=recording.temperature_c,
    )
    return np.array(sample[:_COLUMNS]).T


def side_by_side(recordings: Sequence[Recording], model: CellModel) -> Floats:
    """(step, field, cell). Time stands still for a recording that has ended."""
    idle = Sample(*np.zeros((_COLUMNS, 1)))._replace(voltage_v=np.array([np.nan]))
    samples = np.empty((max(len(r.time_s) for r in recordings), _COLUMNS, len(recordings)))
    samples[:] = np.array(idle[:_COLUMNS])
    for cell, recording in enumerate(recordings):
        rows = len(recording.time_s)
        samples[:rows, :, cell] = to_samples(recording, model)
        samples[rows:, -1, cell] = recording.temperature_c[-1]
    return samples


def sample_of(fields: Floats) -> Sample:
    """From (field, cell)."""
    return Sample._make((*fields, fields[_ASLEEP] > 0))
