"""Every single-byte change in the store's first page: python -m benchmarks.store_damage

Each of the 255 other values is tried at every byte in use. The gap between the page's cell
pointers and its cells, which SQLite does not read, gets one value a byte, or all with --all.
"""

import sys
import tempfile
from collections import Counter
from pathlib import Path

from benchmarks.tables import print_table
from gateway import log
from tests.support import damage

_CELL_COUNT, _CELLS_START, _POINTERS_START = slice(103, 105), slice(105, 107), 108

if __name__ == "__main__":
    log.set_level("error")
    outcomes: Counter[str] = Counter()
    with tempfile.TemporaryDirectory(dir="/dev/shm") as work:
        sound = damage.sound_file(Path(work, "sound"))
        gap = range(
            _POINTERS_START + 2 * int.from_bytes(sound[_CELL_COUNT]),
            int.from_bytes(sound[_CELLS_START]),
        )
        for offset in range(damage.PAGE_BYTES):
            for flips in [0xFF] if offset in gap and "--all" not in sys.argv else range(1, 256):
                result = damage.outcome(Path(work, "state"), sound, offset, sound[offset] ^ flips)
                outcomes[result] += 1
                if result not in ("kept", "set aside"):
                    print(f"byte {offset} xor {flips:#04x}: {result}", flush=True)
    print_table("Changed bytes", ("Outcome", "Cases"), outcomes.items())
    sys.exit(bool(outcomes.keys() - {"kept", "set aside"}))
