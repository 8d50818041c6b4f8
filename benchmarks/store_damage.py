"""Every single-byte change in the store's first page: python -m benchmarks.store_damage

Each of the 255 other values is tried at every byte in use. The gap between the page's cell
pointers and its cells, which SQLite does not read, gets one value a byte, or all with --all.
Changes of few bits come first, and Ctrl-C shows the counts so far.
"""

import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from benchmarks.tables import print_table
from gateway import log
from tests.support import damage

_CELL_COUNT, _CELLS_START, _POINTERS_START = slice(103, 105), slice(105, 107), 108


def changes(sound: bytes) -> Iterator[tuple[int, int]]:
    """Each as an offset and the bits to flip there."""
    gap = range(
        _POINTERS_START + 2 * int.from_bytes(sound[_CELL_COUNT]),
        int.from_bytes(sound[_CELLS_START]),
    )
    for flips in [0xFF, *sorted(range(1, 255), key=int.bit_count)]:
        for offset in range(damage.PAGE_BYTES):
            if flips == 0xFF or offset not in gap or "--all" in sys.argv:
                yield offset, flips


if __name__ == "__main__":
    log.configure("error")
    outcomes: Counter[str] = Counter()
    with tempfile.TemporaryDirectory(dir="/dev/shm") as work, suppress(KeyboardInterrupt):
        sound = damage.sound_file(Path(work, "sound"))
        for offset, flips in changes(sound):
            result = damage.outcome(Path(work, "state"), sound, offset, sound[offset] ^ flips)
            outcomes[result] += 1
            if result not in ("kept", "set aside"):
                print(f"byte {offset} xor {flips:#04x}: {result}", flush=True)
    untried = sum(1 for _ in changes(sound)) - outcomes.total()
    print_table("Changed bytes", ("Outcome", "Cases"), [*outcomes.items(), ("not tried", untried)])
    sys.exit(bool(untried or outcomes.keys() - {"kept", "set aside"}))
