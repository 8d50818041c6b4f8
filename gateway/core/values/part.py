"""The parts of the pipeline's state that change as they are stepped, and how they stay pure.

A step first takes its own copy of the state, and changes only that. Everything else in the state,
such as a tuple, an estimate or a model, is never changed, and so is shared.
"""

from copy import copy
from typing import Any, TypeVar

import numpy as np

Held = TypeVar("Held")


class Part:
    """Its methods may change it, and the arrays and containers that it holds."""


def branched(held: Held) -> Held:
    """A copy that may be changed without a trace on the original."""
    own: Any = held
    if isinstance(held, Part):
        own = object.__new__(type(held))
        vars(own).update(vars(held))
        _branch_values(vars(own))
    elif isinstance(held, dict):
        own = copy(held)
        _branch_values(own)
    elif isinstance(held, list):
        own = [branched(each) if isinstance(each, _CHANGING) else each for each in held]
    elif isinstance(held, _CHANGING):
        own = own.copy()
    result: Held = own
    return result


def _branch_values(table: dict[Any, Any]) -> None:
    for key, value in table.items():
        if isinstance(value, _CHANGING):
            table[key] = branched(value)


_CHANGING = Part, np.ndarray, dict, list, set
