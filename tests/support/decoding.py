import math
import random
from dataclasses import replace

import pytest

from gateway.core.errors import InputError
from gateway.inputs.can.decoding.dbc import Entry, load_dbc
from gateway.inputs.can.decoding.fields import Bits, Field, as_rows
from gateway.inputs.can.decoding.mapped import multiplexer_conditions


def _on_page_of(entry, data):
    """Those bytes, with the multiplexers set so that they hold that signal."""
    try:
        conditions = multiplexer_conditions(entry)
    except InputError:
        return data
    number = int.from_bytes(data, "little")
    for bits, values in conditions:
        if bits.fits(len(data)):
            rising = sorted(bits.occupied, key=lambda bit: -(bit ^ 7) if bits.big_endian else bit)
            for place, bit in enumerate(rising):
                number = number & ~(1 << bit) | (min(values) >> place & 1) << bit
    return number.to_bytes(len(data), "little")


def assert_decodes_like_cantools(path):
    """Random frames; returns the number of values compared."""
    draw, file, compared = random.Random(0), load_dbc(path), 0
    for message in file.messages:
        length = message.length
        for attempt in range(12 + 4 * message.is_multiplexed()):
            # Sparse bytes reach the small multiplexer values that DBCs define.
            data = bytes(byte & (0xFF, 0x03, 0x81)[attempt % 3] for byte in draw.randbytes(length))
            if attempt >= 12 and message.signals:
                data = _on_page_of(Entry(file, message, draw.choice(message.signals)), data)
            try:
                expected = message.decode(data, decode_choices=False)
            except Exception:  # cantools refuses unlisted multiplexer values and flawed messages.
                continue
            rows, names = as_rows([data]), [s.name for s in message.signals]
            for signal in message.signals:
                if names.count(signal.name) > 1 or not Bits.of(signal).fits(length):
                    continue
                try:
                    conditions = multiplexer_conditions(Entry(file, message, signal))
                except InputError:  # A broken multiplexer, which is refused if it is mapped.
                    continue
                present = all(bits.raw(rows).item() in values for bits, values in conditions)
                assert present == (signal.name in expected), (message.name, signal.name)
                if present and math.isfinite(expected[signal.name]):
                    value = replace(Field.of(signal), not_available=frozenset()).read(rows)[0]
                    assert value == pytest.approx(expected[signal.name]), (
                        message.name,
                        signal.name,
                    )
                    compared += 1
    return compared
