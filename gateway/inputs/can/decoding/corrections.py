"""A DBC's signal and the config's corrections in; its field, in our unit, out."""

import math
from dataclasses import replace

from gateway.core.errors import InputError
from gateway.inputs.can.decoding import units
from gateway.inputs.can.decoding.dbc import Entry
from gateway.inputs.can.decoding.fields import Field
from gateway.inputs.can.decoding.reserved import first_j1939_code
from gateway.inputs.can.decoding.units import Quantity
from gateway.inputs.config.pack import Correction

_OUR_UNITS = {"voltage": "V", "current": "A", "power": "W", "temperature": "degC", "soc": "%"}


def corrected_field(entry: Entry, quantity: Quantity, fix: Correction) -> Field:
    """The signal in our unit."""
    signal = entry.signal
    field = Field.of(entry.signal)
    changes = fix.model_dump(include={"scale", "offset", "signed"}, exclude_none=True)
    field = replace(field, **changes).with_top_code_reserved()
    if fix.not_available is None:
        field = replace(field, reserved_from=first_j1939_code(entry.message, signal))
    else:
        field = replace(field, not_available=frozenset(fix.not_available))
    # Real DBCs understate the current's range so often that it would reject hard acceleration.
    low = signal.minimum
    high = signal.maximum
    if low is None or high is None or low >= high or quantity == "current" or changes:
        low = -math.inf
        high = math.inf
    field = field.within(
        low if fix.minimum is None else fix.minimum, high if fix.maximum is None else fix.maximum
    )
    unit = fix.unit or signal.unit
    if not units.normalise(unit):
        whole_counts = quantity == "voltage" and field.scale >= 1 and 12 <= signal.length <= 16
        unit = "mV" if whole_counts and not field.is_float else _OUR_UNITS[quantity]
    found = units.conversion(unit)
    if found is None or found.quantity != quantity:
        raise InputError(
            f"{entry.place}: {entry.name} is in '{unit}', which is not a unit of {quantity}. "
            f"Map another signal, or set corrections.{signal.name} = "
            f'{{ unit = "{_OUR_UNITS[quantity]}" }}.'
        )
    return field.converted(found.factor, found.offset)
