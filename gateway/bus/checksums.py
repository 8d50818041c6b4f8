"""Frame checksums: any CRC, sums, XORs and AUTOSAR E2E profiles 1, 2 and 5."""

from collections.abc import Callable
from functools import cache, partial, reduce
from operator import xor

from crccheck.crc import Crc

from gateway.pack_settings import Checksum

Function = Callable[[bytes], int]
Check = Callable[[bytes], bool]


def _byte_shares(function: Function, length: int) -> tuple[int, list[list[int]]]:
    """A CRC is affine in its input, so each byte's share of it can be looked up.

    The library computes bit by bit, which is too slow for every frame.
    """
    base, shares = function(bytes(length)), []
    for place in range(length):
        table = [0]
        for bit in range(8):
            share = function((1 << bit + 8 * place).to_bytes(length, "little")) ^ base
            table += [entry ^ share for entry in table]
        shares.append(table)
    return base, shares


@cache
def crc(
    bits: int, polynomial: int, initial: int = 0, reflect: bool = False, final_xor: int = 0
) -> Function:
    mask = (1 << bits) - 1
    reference = Crc(bits, polynomial & mask, initial & mask, reflect, reflect, final_xor & mask)

    tables = cache(partial(_byte_shares, reference.calc))

    def compute(data: bytes) -> int:
        value, shares = tables(len(data))
        for place, byte in enumerate(data):
            value ^= shares[place][byte]
        return value

    return compute


def _tabulated(mismatch: Function, length: int) -> Check:
    """The whole check of a CRC, slicing and all, as one look-up a byte."""
    base, shares = _byte_shares(mismatch, length)

    def check(data: bytes) -> bool:
        value = base
        for table, byte in zip(shares, data):  # noqa: B905  (the length is known, and this is hot)
            value ^= table[byte]
        return not value

    return check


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


def checker(settings: Checksum, can_id: int, length: int) -> Check:
    """For frames of exactly this length."""
    if settings.kind.startswith("e2e"):
        return _e2e(settings)
    size, mask = (settings.bits + settings.shift + 7) // 8, (1 << settings.bits) - 1
    place = length - size if settings.byte is None else settings.byte
    first, last = settings.covers or (0, length - 1)
    before, after = slice(first, min(place, last + 1)), slice(max(place + size, first), last + 1)
    prefix = can_id.to_bytes(4, "little")[: settings.id_bytes]
    prefix += bytes([length]) * settings.with_length
    shift, order = settings.shift, settings.byte_order
    initial, final_xor = settings.initial, settings.final_xor
    functions: dict[str, Function] = {
        "sum": lambda data: ((initial + sum(data)) ^ final_xor) & mask,
        "xor": lambda data: (reduce(xor, data, initial) ^ final_xor) & mask,
    }
    compute = functions.get(settings.kind) or crc(
        settings.bits, settings.polynomial or 0, initial, settings.reflect, final_xor
    )
    if settings.kind == "crc" and settings.bits == 8 and size == 1:
        return _tabulated(
            lambda data: compute(prefix + data[before] + data[after]) ^ data[place], length
        )

    def check(data: bytes) -> bool:
        stored = int.from_bytes(data[place : place + size], order)
        # Bits that share the checksum's bytes are covered too, with the checksum as zero.
        rest = (stored & ~(mask << shift)).to_bytes(size, order) * bool(settings.bits % 8)
        return compute(prefix + data[before] + rest + data[after]) == stored >> shift & mask

    return check


def _e2e(settings: Checksum) -> Check:
    place, data_id = settings.byte or 0, settings.data_id
    if settings.kind == "e2e-2":
        crc8h2f = crc(8, 0x2F, 0xFF, False, 0xFF)
        return lambda data: (
            data[place]
            == crc8h2f(data[:place] + data[place + 1 :] + bytes([data_id[data[place + 1] & 15]]))
        )
    low, high = id_bytes = data_id[0].to_bytes(2, "little")
    if settings.kind == "e2e-5":
        crc16 = crc(16, 0x1021, 0xFFFF)
        return lambda data: (
            int.from_bytes(data[place : place + 2], "little")
            == crc16(data[:place] + data[place + 2 :] + id_bytes)
        )
    crc8 = crc(8, 0x1D)
    by_parity = {
        "both": (id_bytes, id_bytes),
        "alternating": (bytes([low]), bytes([high])),
        "low": (bytes([low]),) * 2,
        "nibble": (bytes([low, 0]),) * 2,
    }[settings.data_id_mode]
    any_nibble = settings.data_id_mode != "nibble"
    return lambda data: (
        (any_nibble or data[place + 1] >> 4 == high & 15)
        and data[place] == crc8(by_parity[data[place + 1] & 1] + data[:place] + data[place + 1 :])
    )
