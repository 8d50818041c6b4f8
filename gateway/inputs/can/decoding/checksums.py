"""Frame checksums: any CRC, sums, XORs and AUTOSAR E2E profiles 1, 2 and 5."""

import numpy as np

from gateway.core.arrays import Bools, Bytes, Unsigned
from gateway.core.crc import crc
from gateway.inputs.config.pack import Checksum


def bytes_needed(settings: Checksum) -> int:
    if settings.kind.startswith("e2e"):
        return (settings.byte or 0) + (3 if settings.kind == "e2e-5" else 2)
    size = (settings.bits + settings.shift + 7) // 8
    return max((settings.byte or 0) + size, settings.covers[1] + 1 if settings.covers else 0)


def e2e_counter(settings: Checksum) -> tuple[int, int, int] | None:
    """Start bit, bits and modulus of the counter that an E2E profile prescribes."""
    start = 8 * (settings.byte or 0)
    counters = {
        "e2e-1": (start + 8, 4, 15),
        "e2e-2": (start + 8, 4, 16),
        "e2e-5": (start + 16, 8, 256),
    }
    return counters.get(settings.kind)


def verify(settings: Checksum, can_id: int, data: Bytes) -> Bools:
    """Which of these frames, all of one length, carry the right checksum."""
    if settings.kind.startswith("e2e"):
        return _verify_e2e(settings, data)
    length = data.shape[1]
    shift = settings.shift
    size = (settings.bits + shift + 7) // 8
    mask = (1 << settings.bits) - 1
    place = length - size if settings.byte is None else settings.byte
    first, last = settings.covers or (0, length - 1)
    prefix = can_id.to_bytes(4, "little")[: settings.id_bytes]
    prefix += bytes([length]) * settings.with_length
    own = data[:, place : place + size]
    # Bits that share the checksum's bytes are covered too, with the checksum as zero.
    others = ~np.frombuffer((mask << shift).to_bytes(size, settings.byte_order), np.uint8)
    covered = _beside(
        data[:, :0],
        prefix,
        data[:, first : min(place, last + 1)],
        own & others if settings.bits % 8 else b"",
        data[:, max(place + size, first) : last + 1],
    )
    initial = settings.initial & mask
    final_xor = settings.final_xor & mask
    if settings.kind == "sum":
        computed = (covered.sum(axis=1, dtype=np.uint64) + initial) ^ final_xor
    elif settings.kind == "xor":
        computed = np.bitwise_xor.reduce(covered, axis=1, dtype=np.uint64) ^ initial ^ final_xor
    else:
        polynomial = settings.polynomial or 0
        computed = crc(settings.bits, polynomial, initial, settings.reflect, final_xor).of_rows(
            covered
        )
    stored = _number(own[:, ::-1] if settings.byte_order == "little" else own)
    return np.asarray(computed & mask == stored >> shift & mask)


def _verify_e2e(settings: Checksum, data: Bytes) -> Bools:
    place = settings.byte or 0
    data_id = settings.data_id
    size = 2 if settings.kind == "e2e-5" else 1
    stored = _number(data[:, place : place + size][:, ::-1])
    counter = data[:, place + 1]
    rest = _beside(data[:, :place], data[:, place + size :])
    if settings.kind == "e2e-2":
        by_counter = np.array(data_id, np.uint8)[counter & 15, None]
        return np.asarray(
            stored == crc(8, 0x2F, 0xFF, False, 0xFF).of_rows(_beside(rest, by_counter))
        )
    low, high = id_bytes = data_id[0].to_bytes(2, "little")
    if settings.kind == "e2e-5":
        return np.asarray(stored == crc(16, 0x1021, 0xFFFF).of_rows(_beside(rest, id_bytes)))
    by_parity = {
        "both": [[low, high], [low, high]],
        "alternating": [[low], [high]],
        "low": [[low], [low]],
        "nibble": [[low, 0], [low, 0]],
    }[settings.data_id_mode]
    covered = _beside(np.array(by_parity, np.uint8)[counter & 1], rest)
    right_nibble = (counter >> 4 == high & 15) | (settings.data_id_mode != "nibble")
    return np.asarray(right_nibble & (stored == crc(8, 0x1D).of_rows(covered)))


def _beside(first: Bytes, *more: Bytes | bytes) -> Bytes:
    """Columns side by side. Plain bytes are the same in every row."""
    blocks = (
        np.tile(np.frombuffer(part, np.uint8), (len(first), 1)) if isinstance(part, bytes) else part
        for part in more
    )
    return np.hstack([first, *blocks])


def _number(big_endian: Bytes) -> Unsigned:
    number = np.zeros(len(big_endian), np.uint64)
    for column in big_endian.T:
        number = number << 8 | column
    return number
