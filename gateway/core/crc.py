"""Any CRC, of one frame or of many at once."""

from functools import cache

import numpy as np
from crccheck.crc import Crc as BitwiseCrc

from gateway.core.arrays import Bytes, Unsigned


class Crc:
    """A CRC is affine in its input, so each byte's share of it can be looked up.

    The library computes bit by bit, which is too slow for every frame.
    """

    def __init__(
        self, bits: int, polynomial: int, initial: int, reflect: bool, final_xor: int
    ) -> None:
        mask = (1 << bits) - 1
        self._bitwise = BitwiseCrc(
            bits, polynomial & mask, initial & mask, reflect, reflect, final_xor & mask
        ).calc
        self._tables = cache(self._tabulate)

    def _tabulate(self, length: int) -> tuple[int, Unsigned]:
        base = self._bitwise(bytes(length))
        shares = np.zeros((length, 256), np.uint64)
        for place in range(length):
            for bit in range(8):
                share = self._bitwise((1 << bit + 8 * place).to_bytes(length, "little")) ^ base
                shares[place, 1 << bit : 2 << bit] = shares[place, : 1 << bit] ^ share
        return base, shares

    def __call__(self, data: bytes) -> int:
        value, shares = self._tables(len(data))
        for place, byte in enumerate(data):
            value ^= shares.item(place, byte)
        return value

    def of_rows(self, data: Bytes) -> Unsigned:
        base, shares = self._tables(data.shape[1])
        value = np.full(len(data), base, np.uint64)
        for table, column in zip(shares, data.T, strict=True):
            value ^= table.take(column)
        return value


@cache
def crc(
    bits: int, polynomial: int, initial: int = 0, reflect: bool = False, final_xor: int = 0
) -> Crc:
    return Crc(bits, polynomial, initial, reflect, final_xor)
