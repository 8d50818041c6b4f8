"""Counters and known checksums, found by trying them on a message's frames."""

from collections import Counter
from collections.abc import Iterator
from functools import reduce
from itertools import pairwise
from operator import xor
from typing import Any

from gateway.core.crc import crc
from gateway.inputs.can.decoding.fields import Bits, as_rows

_MOST_FRAMES = 2000
_LEAST_FRAMES = 20
_LEAST_DISTINCT = 8
_CRCS = (
    *((8, polynomial, False) for polynomial in (0x1D, 0x2F, 0x07, 0x85, 0x31, 0x9B, 0xD5)),
    (8, 0x31, True),
    (16, 0x1021, False),
    (16, 0x8005, True),
)


def find_counter(payloads: list[bytes], taken: set[int]) -> dict[str, int] | None:
    """The widest run of free bits that goes up by one from frame to frame."""
    if len(payloads) < _LEAST_FRAMES:
        return None
    length = len(payloads[0])
    data = as_rows(payloads[:_MOST_FRAMES])
    for width in (8, 4, 3, 2):
        for start in range(8 * length - width + 1):
            bits = Bits(start, width)
            if start % 8 + width > 8 or bits.occupied & taken:
                continue
            counts = bits.raw(data).tolist()
            modulus = max(counts) + 1
            steps = Counter((after - before) % modulus for before, after in pairwise(counts))
            # It must be seen to wrap: a short look at a wide counter would understate the modulus.
            wraps = (modulus - 1, 0) in pairwise(counts)
            if modulus > 1 << width - 1 and wraps and steps[1] > 0.9 * len(counts):
                return {"start_bit": start, "bits": width, "modulus": modulus}
    return None


def _trials(size: int) -> Iterator[tuple[dict[str, Any], Any]]:
    """Settings, and a function of (covered bytes, stored value) that is constant if they fit."""
    if size == 1:
        yield {"kind": "sum"}, lambda data, stored: ("initial", (stored - sum(data)) & 0xFF)
        yield (
            {"kind": "sum", "final_xor": 0xFF},
            lambda data, stored: ("initial", (~stored - sum(data)) & 0xFF),
        )
        yield {"kind": "xor"}, lambda data, stored: ("initial", reduce(xor, data, stored))
    for bits, polynomial, reflect in _CRCS:
        if bits == 8 * size:
            settings = {"kind": "crc", "polynomial": polynomial} | (
                {"reflect": True} if reflect else {}
            )
            # At one length, a start value and a leading data ID come to the same as a final XOR.
            compute = crc(bits, polynomial, 0, reflect)
            yield (
                settings,
                lambda data, stored, compute=compute: ("final_xor", compute(data) ^ stored),
            )


def find_checksum(payloads: list[bytes], can_id: int, taken: set[int]) -> dict[str, Any] | None:
    distinct = list(dict.fromkeys(payloads))[:200]
    if len(distinct) < _LEAST_DISTINCT:
        return None
    length = len(distinct[0])
    for size in (1, 2):
        for place in (length - size, 0):
            if length <= size or Bits(8 * place, 8 * size).occupied & taken:
                continue
            pairs = [
                (d[:place] + d[place + size :], int.from_bytes(d[place : place + size], "little"))
                for d in distinct
            ]
            if len({stored for _, stored in pairs}) < _LEAST_DISTINCT // 2:
                continue
            for settings, constant in _trials(size):
                (key, value), count = Counter(constant(*pair) for pair in pairs).most_common(1)[0]
                if count >= max(0.8 * len(pairs), _LEAST_DISTINCT):
                    if settings == {"kind": "sum"} and value == (can_id + length) & 0xFF:
                        return {"kind": "sum", "byte": place, "id_bytes": 1, "with_length": True}
                    return (
                        settings
                        | {"byte": place}
                        | ({"bits": 16} if size == 2 else {})
                        | ({key: value} if value else {})
                    )
    return None
