"""The home bank's 13 days, and a year of them: python -m benchmarks.history_speed DATA OLDER [DAYS]

The baseline is the gateway in the checkout OLDER. It refuses a year, so its figures for that are
those of 13 days of the same file, in proportion.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.processes import Usage, measure
from benchmarks.tables import print_table

PERIOD_S, DAY_S, MEASURED_DAYS, SETTLING_DAYS = 10, 86_400, 13, 2
PACK = "--capacity-ah", 560, "--cell-min-v", 2.5, "--cell-max-v", 3.65
OLDER = "import sys, runpy; sys.path.insert(0, sys.argv.pop(1)); runpy.run_module('gateway')"


def write_repeated(history: Path, path: Path, days: int) -> None:
    """With each of the 8 cells twice. It goes from one full charge to another, and begins again."""
    rows = np.loadtxt(history, delimiter=",", skiprows=1)
    rows = rows[: np.flatnonzero(rows[:, -1] >= rows[0, -1])[-1]]
    lines = [",".join(f"{v:g}" for v in (*r[1:11], *r[3:12])) for r in rows]
    cells = ",".join(f"cell_{number}_v" for number in range(1, 17))
    with path.open("w") as file:
        file.write(f"time,current_a,temperature_c,{cells},bms_soc_pct\n")
        for first in range(0, count := days * DAY_S // PERIOD_S, len(lines)):
            seconds = PERIOD_S * np.arange(first, min(first + len(lines), count))
            times = np.datetime_as_string(np.datetime64("2023-01-01T00:00:00") + seconds)
            file.writelines(f"{t}Z,{line}\n" for t, line in zip(times, lines, strict=False))


def soc_pct(output: Path) -> np.ndarray:
    with output.open() as lines:
        states = [json.loads(line)["payload"] for line in lines if '/state"' in line]
    return np.array([(s["time"], s["soc_pct"]) for s in states if s["soc_pct"] is not None]).T


def main(data: Path, older: Path, days: int, folder: Path) -> None:
    history, output = data / "field/pack_home_lfp/days13.csv.gz", folder / "out.jsonl"
    gateways = ("-m", "gateway"), ("-c", OLDER, older)

    def replay(gateway: tuple[object, ...], path: Path, *flags: object) -> tuple[Usage, float]:
        usage = measure(*gateway, "replay", path, *PACK, *flags, "-o", output)
        return usage, output.stat().st_size / 1e6

    for count in (MEASURED_DAYS, days):
        write_repeated(history, folder / f"{count}.csv", count)
    # First, while this process is small, since a child's peak memory is no less than its parent's.
    year, year_mb = replay(gateways[0], folder / f"{days}.csv")
    report = measure(*gateways[0], "report", output, "-o", page := folder / "report.html")
    (short, _), (older_short, older_mb) = (
        replay(gateway, folder / f"{MEASURED_DAYS}.csv") for gateway in gateways
    )
    cpu_s, apart = [], []
    for gateway in gateways:
        cpu_s.append(replay(gateway, history)[0].cpu_s)
        time_s, soc = soc_pct(output)
        replay(gateway, history, "--step-s", PERIOD_S)
        late = (soc - np.interp(time_s, *soc_pct(output)))[time_s >= SETTLING_DAYS * DAY_S]
        apart.append(f"{np.sqrt(np.mean(late**2)):.2f} points RMS")
    scale, long = days / MEASURED_DAYS, f"{days} days of 16 cells"
    rows = [
        ("13 days of 8 cells, CPU time", *(f"{each:.1f} s" for each in cpu_s)),
        ("The same, from the third day on, against `--step-s 10`", *apart),
        ("13 days of 16 cells, CPU time", f"{short.cpu_s:.1f} s", f"{older_short.cpu_s:.1f} s"),
        (f"{long}, CPU time", f"{year.cpu_s:.0f} s", f"about {scale * older_short.cpu_s:.0f} s"),
        (f"{long}, peak memory", f"{year.peak_mb:.0f} MB", ""),
        (f"{long}, output", f"{year_mb:.0f} MB", f"about {scale * older_mb:.0f} MB"),
        (f"{long}, report", f"{report.cpu_s:.0f} s, {page.stat().st_size / 1e6:.1f} MB", ""),
    ]
    print_table("A home bank's history", ("Work", "Measured", "Baseline"), rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as work:
        main(Path(sys.argv[1]), Path(sys.argv[2]), int([*sys.argv, "365"][3]), Path(work))
