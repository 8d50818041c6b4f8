"""Whether a table counts discharge or charge as positive, or has no sign at all."""

from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Bools, Floats
from gateway.core.errors import InputError
from gateway.core.model.polarity import discharge_is_positive
from gateway.inputs.tables.naming.devices import Signal
from gateway.inputs.tables.values import Hints, Note

# A stretch in which this share of the capacity moves shows which way it went.
_STRETCH_SHARE = 0.05
_MOST_STRETCHES = 400
_TELLING_SOC_PCT = 2.0
_AGREEMENT = 0.8
# Where less than this share of the capacity moves, the sign changes no result.
_IDLE_SHARE = 0.002


class Evidence(NamedTuple):
    """Row by row. The current is as the table signs it."""

    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    gap_after: Bools | None = None
    soc_pct: Floats | None = None
    """The BMS's own."""

    def moved_ah(self) -> Floats:
        """From each row to the next."""
        seen = 1 if self.gap_after is None else ~self.gap_after[:-1]
        return np.asarray(np.nan_to_num(self.current_a[:-1]) * np.diff(self.time_s) * seen / 3600)


def discharge_sign(
    source: object, title: str, evidence: Evidence, hints: Hints, note: Note, may_assume: bool
) -> int:
    """What makes discharge positive. In doubt it asks, unless it may assume the custom."""
    seen = _seen_positive(evidence, hints.capacity_ah)
    if hints.current_positive:
        positive = hints.current_positive == "discharge"
        if seen is not None and seen != positive:
            note(
                f"{source}: the voltage's response contradicts --current-positive "
                f"{hints.current_positive}."
            )
    elif seen is not None:
        positive = seen
    elif may_assume or np.abs(evidence.moved_ah()).sum() <= _IDLE_SHARE * (hints.capacity_ah or 0):
        # Cyclers and most BMSs count charge as positive; our own files and Leaf Spy do not.
        positive = title.lower() in ("current_a", "pack amps")
        if (abs(evidence.current_a) > 0).any():
            taken = "discharge" if positive else "charge"
            note(
                f"{source}: the current's sign does not show; {taken} is taken as positive "
                "(--current-positive)."
            )
    else:
        raise InputError(
            f"{source}: the voltage does not show which way '{title}' counts. Say it with "
            "--current-positive charge or --current-positive discharge."
        )
    return 1 if positive else -1


def refuse_unsigned(
    source: object, title: str, evidence: Evidence, hints: Hints, note: Note
) -> None:
    """A current that never changes sign is only a size, if the battery went both ways under it."""
    moved_ah = evidence.moved_ah()
    if abs(moved_ah.sum()) < 0.999 * np.abs(moved_ah).sum() or not hints.capacity_ah:
        return
    votes = _soc_votes(evidence, hints.capacity_ah)
    if not len(votes):
        time_s, current_a, voltage_v = evidence[:3]
        rows = _stretches(evidence, hints.capacity_ah)
        seen = (discharge_is_positive(time_s[r], current_a[r], voltage_v[r]) for r in rows)
        votes = np.array([vote for vote in seen if vote is not None])
    if min(votes.sum(), (votes == 0).sum()) < max(2, (1 - _AGREEMENT) * len(votes) / 2):
        return
    complaint = (
        f"{source}: '{title}' has no sign, though the battery is both charged and discharged"
    )
    if not hints.current_positive:
        raise InputError(
            f"{complaint}. Name the column that says which with --column direction=TITLE, or "
            "export a current or a power that has a sign."
        )
    note(f"{complaint}. All of it is counted as {hints.current_positive}, so expect a wrong SoC.")


def _seen_positive(evidence: Evidence, capacity_ah: float | None) -> bool | None:
    """The BMS's SoC follows the charge, so it speaks where the voltage is flat."""
    by_voltage = discharge_is_positive(*evidence[:4])
    votes = _soc_votes(evidence, capacity_ah) if capacity_ah else np.empty(0)
    if not len(votes) or 1 - _AGREEMENT < votes.mean() < _AGREEMENT:
        return by_voltage
    by_soc = bool(votes.mean() > 0.5)
    return by_soc if by_voltage in (None, by_soc) else None


def _soc_votes(evidence: Evidence, capacity_ah: float) -> Bools:
    """For each stretch that moved the BMS's SoC, whether it fell under a positive current."""
    if evidence.soc_pct is None:
        return np.empty(0, bool)
    votes = []
    moved_ah = evidence.moved_ah()
    for rows in _stretches(evidence, capacity_ah):
        soc_pct = evidence.soc_pct[rows]
        net_ah = moved_ah[rows][:-1].sum()
        one_way = abs(net_ah) > 0.5 * np.abs(moved_ah[rows][:-1]).sum()
        known_pct = soc_pct[(soc_pct > 0) & (soc_pct <= 110)]
        if one_way and len(known_pct) and abs(known_pct[-1] - known_pct[0]) >= _TELLING_SOC_PCT:
            votes.append((known_pct[-1] - known_pct[0]) * net_ah < 0)
    return np.array(votes, bool)


def _stretches(evidence: Evidence, capacity_ah: float) -> list[slice]:
    """Rows without a gap, in which a like charge moves. They are spread over the whole table."""
    through = np.cumsum(np.abs(evidence.moved_ah())) // (_STRETCH_SHARE * capacity_ah)
    gaps = np.zeros(len(through), bool) if evidence.gap_after is None else evidence.gap_after[:-1]
    ends = np.flatnonzero((np.diff(through, prepend=0) > 0) | gaps) + 1
    found = [
        slice(start, end + (not gaps[end - 1]))
        for start, end in zip([0, *ends], [*ends, len(through)], strict=True)
        if end > start
    ]
    return found[:: 1 + len(found) // _MOST_STRETCHES]


def directed(size: Floats, direction: Floats, signal: Signal) -> Floats:
    """A flow with the sign that its direction gives it.

    With a direction in words, discharge is positive. Of codes, it is not known which is which.
    A flow whose direction cannot be read is unknown, unless the words only ever mark a charge.
    """
    against = direction < 0 if signal.unit_known else direction == signal.values.max()
    marks_only_charge = signal.unit_known and signal.values.max() <= 0
    is_unknown = np.isnan(direction) & (size != 0) & (not marks_only_charge)
    return np.where(is_unknown, np.nan, np.where(against, -np.abs(size), np.abs(size)))
