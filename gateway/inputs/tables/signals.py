"""One titled series of a table, read into our units, with the sample that the chooser judges."""

from collections.abc import Sequence

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.errors import InputError
from gateway.inputs.tables.naming.devices import Candidate
from gateway.inputs.tables.naming.names import Measure
from gateway.inputs.tables.naming.tags import Heading
from gateway.inputs.tables.numbers import BLANK, CODE, NumberReader
from gateway.inputs.units import CONVERSIONS, UNIT_SPELLINGS, fold_unit

_SAMPLED_VALUES = 2000


class SignalReader:
    """`stated_unit` is the user's, and comes before the title's."""

    def __init__(self, heading: Heading, measure: Measure, stated_unit: str | None) -> None:
        self.heading = heading
        self.quantity = measure.quantity
        written = fold_unit(stated_unit or measure.unit)
        self._unit = UNIT_SPELLINGS[self.quantity].get(written)
        matters = stated_unit or self.quantity in ("current", "power", "voltage")
        self._unknown_unit = written if matters and not self._unit else ""
        self.unit_known = self._unit is not None
        self.count = self.blanks = self.codes = self.repeats = 0
        """Of its cells so far. A repeat is a number equal to the number before it."""
        self.forget_sample()

    def forget_sample(self) -> None:
        self._sample = np.empty(0)
        self._stride = 1
        self._extremes = np.empty(0)

    def read(self, cells: Sequence[str], mark: str) -> Floats:
        """As `NumberReader.read_marked`."""
        reader = NumberReader(self.quantity, self._unit, mark)
        values = reader.read_marked(cells)
        numbers = values[np.isfinite(values)]
        self.unit_known |= reader.unit_known
        self.count += len(values)
        self.blanks += int(np.count_nonzero(values == BLANK))
        self.codes += int(np.count_nonzero(values == CODE))
        self.repeats += int(np.count_nonzero(numbers[1:] == numbers[:-1]))
        self.sample(numbers)
        return values

    def sample(self, values: Floats) -> None:
        if len(numbers := values[np.isfinite(values)]):
            self._sample = np.append(self._sample, numbers[:: self._stride])
            both = np.append(self._extremes, numbers)
            self._extremes = np.array([both.min(), both.max()])
        while len(self._sample) > _SAMPLED_VALUES:
            self._sample = self._sample[::2].copy()
            self._stride = 2 * self._stride

    def candidate(self) -> Candidate:
        sample = np.append(self._sample, self._extremes if self._stride > 1 else [])
        return Candidate(self.heading, sample, self.unit_known)

    def check_unit(self, source: object) -> None:
        """A unit that is not known matters only in a series that is taken."""
        if self._unknown_unit:
            raise unknown_unit(source, self.heading.title, self.quantity, self._unknown_unit)


def unknown_unit(source: object, title: str, quantity: str, unit: str) -> InputError:
    return InputError(
        f"{source}: column '{title}' has the unknown unit '{unit}'. "
        f"Give --unit {quantity}=UNIT, one of {', '.join(CONVERSIONS[quantity])}."
    )
