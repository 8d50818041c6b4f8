"""A string's samples in; at every step, the state that its cells are to follow out."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gateway.arrays import Floats
from gateway.cell import chemistry
from gateway.cell.model import CellModel
from gateway.cell.prior import Prior
from gateway.cell.uncertain_model import UncertainModel
from gateway.estimation.tracking.bank import Bank
from gateway.estimation.tracking.full_charge import is_full
from gateway.estimation.tracking.revision import Reviser, Revision
from gateway.estimation.tracking.rows import RowMaker
from gateway.estimation.tracking.tracker import Shared, Tracker
from gateway.values.interval import Interval
from gateway.values.sample import Sample

_SURE_OF_FAMILY = 0.9
_CONTRADICTION_SIGMAS, _LEAST_CONTRADICTION = 3.0, 0.05
_REARMED_BELOW_SOC, _RARE_LOAD_C = 0.97, 0.75


class Lead(NamedTuple):
    """What the tracker says of the median cell at one step."""

    knowledge: UncertainModel
    model: CellModel
    """The knowledge's own, or a typical cell of the family that the voltages point to."""
    family: str
    shared: Shared | None
    """None before the first voltage."""
    row: Interval[float] | None = None
    """The row that this step completed."""
    contradicted: bool = False
    """The voltage contradicted the SoC held, which was dropped."""
    became_full: bool = False
    model_is_new: bool = False
    revision: Revision | None = None

    @property
    def capacity_ah(self) -> float:
        log_fade = 0.0 if self.shared is None else self.shared.mean.item(1)
        return self.knowledge.model.capacity_ah / math.exp(log_fade)

    @property
    def capacity_sigma(self) -> float:
        """Relative. It includes the doubt about where empty and full lie."""
        own = (
            self.knowledge.capacity_sigma**2
            if self.shared is None
            else self.shared.covariance[1, 1]
        )
        return math.sqrt(own + math.hypot(*self.knowledge.axis_sigma) ** 2)


class Leader:
    def __init__(self, prior: Prior, told_soc: float | None, resolution_v: float) -> None:
        self._prior, self._resolution_v = prior, resolution_v
        self._tracker = Tracker(prior.knowledge, told_soc, resolution_v)
        self._model, self._family = prior.knowledge.model, prior.families[0].name
        self._rows, self._reviser = RowMaker(self._model.capacity_ah), Reviser()
        self._shared: Shared | None = None
        self._is_full = self._was_full_row = self._model_is_new = False

    def step(self, time_s: float, sample: Sample, r0_ohm: float) -> Lead:
        row = self._rows.add(time_s, sample, r0_ohm)
        lead = self.lead() if row is None else self._track(row)
        if self._model_is_new:
            lead, self._model_is_new = lead._replace(model_is_new=True), False
        return lead

    def lead(self) -> Lead:
        """As it stands, counted on from the last row."""
        knowledge = self._tracker.knowledge
        shared = (
            self._shared
            and self._shared.advanced(self._rows.pending, knowledge.model.capacity_ah)[0]
        )
        return Lead(knowledge, self._model, self._family, shared)

    def _track(self, row: Interval[float]) -> Lead:
        sure = self._tracker.shares_of(self._model) > _SURE_OF_FAMILY
        row = row._replace(full=float(sure and is_full(row, self._model)))
        is_strained = self._tracker.step(row)
        if is_strained and abs(row.slow_a) > _RARE_LOAD_C * self._model.capacity_ah:
            # Otherwise its challengers would be judged on the same false current.
            self._rows.doubt_load()
        before, shared = self._shared, self._tracker.shared()
        self._shared = shared
        self._choose_family()
        predicted, transition = self._tracker.counted(before or shared, row)
        apart = shared.mean[0] - predicted.mean[0]
        allowed = _CONTRADICTION_SIGMAS * math.sqrt(
            predicted.covariance[0, 0] + shared.covariance[0, 0]
        )
        contradicted = before is not None and abs(apart) > max(allowed, _LEAST_CONTRADICTION)
        if before is None or contradicted or row.gap_s:
            # What came before says little of what comes after.
            predicted.covariance[0, 0] += (9 * apart**2 if before else 1) + shared.covariance[0, 0]
        self._reviser.add(row.time_s, predicted, transition, shared)

        became_full = bool(row.full) and not self._is_full
        self._is_full = bool(row.full) or (self._is_full and shared.mean[0] > _REARMED_BELOW_SOC)
        # The end of the charge is when hindsight knows most.
        charged = self._was_full_row and not row.full
        self._was_full_row = bool(row.full)
        due = self._reviser.is_due(row.time_s, charged)
        return self.lead()._replace(
            row=row._replace(soc=shared.mean.item(0), soc_sigma=math.sqrt(shared.covariance[0, 0])),
            contradicted=contradicted,
            became_full=became_full,
            revision=self.revise() if due else None,
        )

    def _choose_family(self) -> None:
        knowledge = self._tracker.knowledge
        if knowledge.source != "library":
            return
        odds = self._tracker.curve_odds()
        family = self._prior.families[int(odds.argmax())]
        self._family = family.name
        # Families of one voltage window differ too little for the cells' filters to mind.
        if self._tracker.shares_of(self._model) < 1 - _SURE_OF_FAMILY:
            self._model = chemistry.typical_cell(family, knowledge.model.capacity_ah)

    def revise(self) -> Revision | None:
        if (revision := self._reviser.revise()) is None:
            return None
        hidden = self._tracker.knowledge.hidden_variance(revision.soc)
        return revision._replace(soc_sigma=np.sqrt(revision.soc_sigma**2 + hidden))

    def adopt(
        self, knowledge: UncertainModel, bank: Bank | None, rows_since: list[Interval[float]]
    ) -> None:
        """`bank` is the new model's at some row, and `rows_since` are those that followed it."""
        old_ah, old = self._tracker.knowledge.model.capacity_ah, self._shared
        self._tracker = Tracker(knowledge, None, self._resolution_v)
        self._model, self._family = knowledge.model, knowledge.curves[0].family
        if bank is not None:
            self._tracker.resume(bank)
            for row in rows_since:
                self._tracker.step(row)
            self._shared, self._model_is_new = self._tracker.shared(), True
            if old is not None:
                self._reviser.rebase(old, self._shared, knowledge.model.capacity_ah / old_ah)

    def start_afresh(self, since_s: float) -> None:
        """The next voltage starts the SoC, and the capacity and offset are the model's again."""
        self._tracker = Tracker(self._tracker.knowledge, None, self._resolution_v)
        self._rows.interrupt()
        self._rows.doubt_load()
        self._reviser.forget_since(since_s)

    def save(self) -> dict[str, Floats]:
        arrays = {"rows": self._rows.save(), "full": np.array([self._is_full], dtype=float)}
        if self._shared is not None:
            arrays |= self._tracker.save()
        return {f"tracker_{name}": array for name, array in arrays.items()}

    def restore(self, arrays: Mapping[str, Floats], cells: Shared | None) -> None:
        """A checkpoint without a tracker, or with one of another model, has only its `cells`."""
        own = {name.removeprefix("tracker_"): array for name, array in arrays.items()}
        if "rows" in own:
            self._rows.restore(own["rows"])
            self._is_full = bool(own["full"][0])
        else:
            self._rows.interrupt()
        if cells is not None:
            if "rows" in own:  # Its fade and offset belong to its own model.
                cells.mean[1:] = 0, self._tracker.knowledge.offset_a / self._model.capacity_ah
            if not self._tracker.restore(own):
                self._tracker.begin_like(cells)
            self._shared = self._tracker.shared()
            self._choose_family()
