"""A whole replay against a loop that only reads and decodes: python -m benchmarks.replay_speed"""

import tempfile
from pathlib import Path

from benchmarks.processes import Usage, measure
from benchmarks.tables import print_table

BASELINE = """
import sys, can, cantools
messages = {m.frame_id: m for m in cantools.database.load_file(sys.argv[2]).messages}
for frame in can.LogReader(sys.argv[1]):
    messages[frame.arbitration_id].decode(frame.data)
"""


def row(folder: Path, cells: int, duration_s: int, repeats: int) -> tuple[object, ...]:
    log, config = folder / "pack.log", folder / "pack.toml"
    measure(
        "-m",
        "gateway",
        "simulate",
        "-o",
        log,
        "--config-out",
        config,
        "--cells",
        cells,
        "--duration-s",
        duration_s,
    )
    pairs: list[tuple[Usage, Usage]] = [
        (
            measure("-m", "gateway", "replay", log, "--config", config, "-o", folder / "out.jsonl"),
            measure("-c", BASELINE, log, config.with_suffix(".dbc")),
        )
        for _ in range(repeats)
    ]
    ours, bare = map(min, zip(*pairs, strict=True))
    return (
        cells,
        f"{duration_s / 3600:g} h",
        ours.wall_s,
        bare.wall_s,
        ours.wall_s / bare.wall_s,
        f"{ours.peak_mb:.0f} MB",
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as work:
        cases = (96, 3600, 3), (960, 3600, 1), (96, 36_000, 1)
        heads = ("Cells", "Log", "Replay (s)", "Baseline (s)", "Ratio", "Peak memory")
        print_table("Whole processes", heads, (row(Path(work), *case) for case in cases))
