"""Recordings of single cells, run side by side as if they were the cells of one pack."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gateway.arrays import Bools, Floats
from gateway.cell.model import CellModel
from gateway.cell.recording import Recording
from gateway.cell.recurrence import lag
from gateway.estimation.estimator import CellEstimator
from gateway.estimation.lab_gaps import after_gaps
from gateway.estimation.smoother import BYTES_PER_CELL_STEP, WindowedSmoother
from gateway.values import current_quality
from gateway.values.sample import Sample

SMOOTHER_BYTES = 320 * 2**20
# Each step's small arrays cost this much besides their numbers.
_BYTES_PER_STEP = 4200
_UNSEEN = Sample._fields.index("unseen_variance_as2")
VOLTAGE = Sample._fields.index("voltage_v")
# As on a silent bus, a cell out of sight is taken to rest, within one point per root hour.
_UNSEEN_SIGMA_C, _UNSEEN_CORRELATION_S = 0.01, 3600.0
_COLUMNS = Sample._fields.index("after_gap")
# A cycler logs this seldom only while the current is steady; a shorter gap is lost rows.
_STEADY_GAP_S = 30.0


class Result(NamedTuple):
    """One entry per row of the recording."""

    soc: Floats
    soc_sigma: Floats
    smoothed: Floats
    smoothed_sigma: Floats
    r0_ohm: Floats
    capacity_ah: Floats
    rejected: Floats


def current_spikes(time_s: Floats, current_c: Floats) -> Bools:
    """The same rule as on a bus: a wild reading stands only if the next one bears it out."""
    spikes = ~np.isfinite(current_c)
    rows = np.flatnonzero(~spikes).tolist()
    times_s, values = time_s.tolist(), current_c.tolist()
    before, before_s = 0.0, -np.inf
    for row, following in zip(rows, [*rows[1:], None], strict=True):
        after = before if following is None else values[following]
        suspect = current_quality.is_suspect(values[row] - before, times_s[row] - before_s)
        if suspect and current_quality.was_spike(before, values[row], after):
            spikes[row] = True
        else:
            before, before_s = values[row], times_s[row]
    return spikes


def to_samples(recording: Recording, model: CellModel) -> Floats:
    """(row, field of `Sample`). A row's current belongs to the interval before it.

    If that interval is a gap, no charge is counted, and it alone has an unseen variance.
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
    unseen_a2 = (_UNSEEN_SIGMA_C * model.capacity_ah) ** 2
    variance_a2 *= seen * (_STEADY_GAP_S / np.maximum(elapsed_s, _STEADY_GAP_S)) ** 2
    sample = Sample(
        elapsed_s=elapsed_s,
        mean_current_a=seen * (current_a - 0.5 * unresolved * step_a),
        mean_variance_a2=variance_a2,
        measured_share=seen.astype(float),
        unseen_variance_as2=~seen * unseen_a2 * _UNSEEN_CORRELATION_S * elapsed_s,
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
    return Sample._make((*fields, fields[_UNSEEN] > 0))


def widest_group(rows: int) -> int:
    """How many recordings of this length can run side by side and still be smoothed whole."""
    return max(1, (SMOOTHER_BYTES // (rows + 1) - _BYTES_PER_STEP) // BYTES_PER_CELL_STEP)


def run(
    estimator: CellEstimator,
    recordings: Sequence[Recording],
    window_rows: tuple[float, float] = (np.inf, np.inf),
    advance: Callable[[int], None] = lambda rows: None,
) -> list[Result]:
    """The first and later smoothing windows are counted in rows; memory may close one sooner."""
    model = estimator.model
    samples = side_by_side(recordings, model)
    step_bytes = _BYTES_PER_STEP + BYTES_PER_CELL_STEP * len(recordings)
    smoother = WindowedSmoother(*window_rows, SMOOTHER_BYTES // step_bytes)
    result = Result(*np.empty((len(Result._fields), len(samples), len(recordings))))
    for row, fields in enumerate(samples):
        sample = sample_of(fields)
        estimate, step = estimator.step(sample)
        result.soc[row], result.soc_sigma[row] = estimate.soc, estimate.soc_sigma
        result.capacity_ah[row], result.r0_ohm[row] = estimate.capacity_ah, estimate.r0_ohm
        result.rejected[row] = estimate.rejected | np.isnan(sample.voltage_v)
        if smoother.add(row, step) or row == len(samples) - 1:
            smoother.close(estimate.adjoint)
            for window in smoother.work():
                rows = window.time_s.astype(int)
                result.smoothed[rows], result.smoothed_sigma[rows] = estimator.published(
                    window.soc, window.soc_variance
                )
        if row % 200 == 199:
            advance(200)
    return [
        Result(*(column[: len(recording.time_s), cell] for column in result))
        for cell, recording in enumerate(recordings)
    ]
