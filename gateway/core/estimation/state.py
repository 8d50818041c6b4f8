"""All that the filters know at one moment. It is never changed, so keeping it costs nothing."""

import math
from typing import NamedTuple

import numpy as np

from gateway.core.checks.chemistry_choice import ChemistryChoice
from gateway.core.checks.model_fit import FitTest
from gateway.core.estimation import cell_filter
from gateway.core.estimation.averaging import Averager
from gateway.core.estimation.block import Block
from gateway.core.estimation.cell_filter import CellState
from gateway.core.estimation.mean_filter import MeanState
from gateway.core.estimation.mean_states import SUMMARY
from gateway.core.estimation.separation import Separation
from gateway.core.estimation.smoother import Points
from gateway.core.model.prior import Setup

_MOST_KEPT_HYPOTHESES = 96
_LEAST_KEPT_LOG_WEIGHT = -12.0


class Hindsight(NamedTuple):
    """The smoother's points, and when its next ones and its passes are due."""

    mean: Points
    """Of the last three days. Those of the open window lie closer together."""
    cells: Points
    """Of the open window."""
    window_opened_s: float = math.nan
    window_closes_s: float = math.nan
    revised_s: float = math.inf

    @classmethod
    def none(cls, cell_count: int) -> "Hindsight":
        return cls(Points.none(SUMMARY, 1), Points.none(cell_filter.STATE_SIZE, cell_count))


class FilterState(NamedTuple):
    time_s: float
    averager: Averager
    mean: MeanState
    cells: CellState
    hindsight: Hindsight
    fit: FitTest = FitTest()
    choice: ChemistryChoice = ChemistryChoice()
    setup: Setup = Setup()
    is_full: bool = False
    """The end of a charge has been reported, and the pack has not been drawn on since."""
    separation: Separation = Separation()
    block: Block = ()
    """The steps that the cells' filters have yet to see."""
    likeliest_curve: int = 0
    cells_curve: int | None = None
    """The library's curve that the cells' filters have, once the chemistry is sure."""

    def slimmed(self) -> "FilterState":
        """To be kept: without the unlikely hypotheses, the open window and what can be rebuilt."""
        hypotheses = self.mean.hypotheses
        if self.mean.summary is not None:
            likeliest = np.sort(hypotheses.log_weight.argsort()[-_MOST_KEPT_HYPOTHESES:])
            likeliest = likeliest[hypotheses.log_weight[likeliest] > _LEAST_KEPT_LOG_WEIGHT]
            if len(likeliest) < len(hypotheses.curve):
                hypotheses = hypotheses.select(likeliest)
        hindsight = self.hindsight
        no_cells = Points.none(cell_filter.STATE_SIZE, len(self.cells.known))
        return self._replace(
            mean=self.mean._replace(hypotheses=hypotheses),
            cells=self.cells._replace(bursts=None, described=None),
            hindsight=Hindsight(hindsight.mean, no_cells, revised_s=hindsight.revised_s),
            block=(),
        )
