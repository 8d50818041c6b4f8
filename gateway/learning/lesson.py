"""What the learner is given, and what it gives back. Both can be sent between processes."""

from typing import NamedTuple

from gateway.arrays import Floats
from gateway.cell.chemistry import Family
from gateway.cell.uncertain_model import UncertainModel
from gateway.estimation.tracking.bank import Bank


class Lesson(NamedTuple):
    rows: Floats
    """(row, field of `Row`), oldest first."""
    new_rows: int
    """How many of the last rows the model in use was not fitted on."""
    base: UncertainModel
    """As configured. Every fit starts from it, so that no error is handed down."""
    families: list[Family]
    """Likeliest first."""
    in_use: UncertainModel
    capacity_ah: float
    """As now estimated."""


class Outcome(NamedTuple):
    knowledge: UncertainModel
    is_better: bool
    """Than the model in use, on rows that neither was fitted on."""
    bank: Bank
    """The new model's tracker, at the lesson's last row."""
