"""A recording of a cell that only the library describes in; the tracker's SoC at each row out.

One filter would take the error of a family's mean curve for SoC, capacity or offset.
"""

import math

import numpy as np

from gateway.arrays import Floats
from gateway.cell.model import CellModel
from gateway.cell.prior import Prior
from gateway.cell.recording import Recording
from gateway.estimation import offline
from gateway.estimation.tracking.lead import Leader
from gateway.estimation.tracking.revision import Revision


def tracked(
    result: offline.Result,
    recording: Recording,
    model: CellModel,
    told_soc: float | None,
    window_rows: tuple[float, float] = (math.inf, math.inf),
) -> offline.Result:
    """The cell filter's `result`, with the tracker's SoC and capacity in place of its own."""
    time_s, table = recording.time_s, offline.to_samples(recording, model)
    table[result.rejected > 0, offline.VOLTAGE] = np.nan
    leader = Leader(Prior.of(model), told_soc, 0.0)
    soc, variance, capacity_ah = np.full((3, len(time_s)), np.nan)
    revisions: list[tuple[slice, Revision | None]] = []
    first, due = 0, window_rows[0]
    for row, fields in enumerate(table[..., None]):
        lead = leader.step(time_s.item(row), offline.sample_of(fields), 0.0)
        if lead.shared is not None:
            soc[row], variance[row] = lead.shared.mean[0], lead.shared.covariance[0, 0]
            capacity_ah[row] = lead.capacity_ah
        if row + 1 >= min(due, len(time_s)):
            revisions.append((slice(first, row + 1), leader.revise()))
            first, due = row + 1, due + window_rows[1]
        elif lead.revision:
            revisions.append((slice(first, row + 1), lead.revision))
    soc = soc.clip(0, 1)
    sigma = np.sqrt(variance + lead.knowledge.hidden_variance(np.nan_to_num(soc)))
    samples = offline.sample_of(table.T)
    counted = -np.cumsum(samples.elapsed_s * samples.mean_current_a) / 3600 / lead.capacity_ah
    smoothed = np.array([soc, sigma])
    for rows, revision in revisions:
        if revision is not None:
            found = _between_points(revision, time_s, counted, rows)
            np.copyto(smoothed[:, rows], found, where=time_s[rows] >= revision.time_s[0])
    return result._replace(
        soc=soc,
        soc_sigma=sigma,
        smoothed=smoothed[0],
        smoothed_sigma=smoothed[1],
        capacity_ah=capacity_ah,
    )


def _between_points(revision: Revision, time_s: Floats, counted: Floats, rows: slice) -> Floats:
    """A revision's points are minutes apart, and the counted charge fills in the rest."""
    beyond_count = revision.soc - np.interp(revision.time_s, time_s, counted)
    soc = counted[rows] + np.interp(time_s[rows], revision.time_s, beyond_count)
    return np.array([soc.clip(0, 1), np.interp(time_s[rows], revision.time_s, revision.soc_sigma)])
