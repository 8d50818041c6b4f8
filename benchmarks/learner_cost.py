"""What learning costs on a simulated pack: python -m benchmarks.learner_cost"""

import pickle
import subprocess
import sys
from concurrent.futures import Future

from benchmarks.simulated import DAY_S, Run
from benchmarks.tables import print_table
from gateway.core.learning.request import FitFailure, FitRequest, FitResult
from gateway.lab.simulation.bms import Sensors

DAYS, RECORD_BYTES = 6, 80
# A child of this small process, since Linux reports no less than the parent's own size.
MEASURED = """
import os, subprocess, sys
fit = "import pickle, sys, gateway.app.fitting as f; f.fit_gently(pickle.load(sys.stdin.buffer))"
process = subprocess.Popen([sys.executable, "-c", fit])
_, status, usage = os.wait4(process.pid, 0)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
sys.exit(status)
"""


def row(load: str) -> tuple[object, ...]:
    run, requests = Run("panasonic-18650pf", "auto", 8, load, Sensors(60, 20)), list[FitRequest]()

    def keep(request: FitRequest) -> "Future[FitResult | FitFailure]":
        requests.append(request)
        (nothing := Future()).set_result(FitFailure("it is only timed", is_numerical=True))
        return nothing

    run.pipeline.learn_with(keep)
    for _ in run.reports(DAYS * DAY_S, 2000):
        pass
    rows = run.pipeline.state.scheduler.history.count
    command, request = [sys.executable, "-c", MEASURED], requests[-1]
    done = subprocess.run(command, input=pickle.dumps(request), capture_output=True, check=True)
    cpu_s, peak_mb = map(float, done.stdout.split())
    written_kb = rows * RECORD_BYTES / DAYS / 1000
    return (
        load,
        f"{written_kb:.0f} kB",
        len(request.intervals),
        f"{cpu_s:.1f} s",
        f"{peak_mb:.0f} MB",
    )


if __name__ == "__main__":
    heads = "Load", "Journal a day", "Rows in the last fit", "Its CPU time", "Its peak memory"
    print_table(f"After {DAYS} days", heads, map(row, ("solar", "drive")))
