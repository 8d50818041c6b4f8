"""`fleet`, on this machine's cores and on Dask's workers. The batteries are simulated."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from distributed import LocalCluster

from tests.support.histories import CAPACITY_AH, bank, wide
from tests.support.packs import CELL

PACK = "--cell", CELL, "--capacity-ah", str(CAPACITY_AH), "--cell-min-v", "3"
PACK += "--current-positive", "discharge"


def write_fleet(count):
    """Each battery's history is shorter than the last one's."""
    Path("fleet").mkdir()
    for number in range(count):
        Path(wide(bank().rows(slice(1400 - 40 * number)))).rename(f"fleet/van {number}.csv")


def test_a_row_for_each_battery_worst_first_and_a_bad_file_costs_only_its_own(cli):
    write_fleet(2)
    Path("fleet/notes.csv").write_text("no,table\n")
    Path("fleet/=sunk").mkdir()
    low = bank().cells_v.copy()
    low[-100:, 2] = 2.6
    Path(wide(bank()._replace(cells_v=low))).rename("fleet/=sunk/march.csv")
    assert "4 of 4" in cli("fleet", "fleet", *PACK, "-o", "summary.csv").stderr
    rows = pd.read_csv("summary.csv")
    assert rows["battery"].tolist()[:2] == ["notes", "'=sunk"]
    assert rows["status"].tolist() == ["error", "alarm", "ok", "ok"]
    assert rows["soc_pct"][1:].between(0, 100).all()
    assert all(Path(report).read_text().startswith("<!") for report in rows["report"][1:])


def test_one_table_gives_the_same_rows_as_a_folder(cli):
    write_fleet(3)
    tables = [pd.read_csv(path).assign(Vehicle=path.stem) for path in Path("fleet").iterdir()]
    pd.concat(tables).sort_index(kind="stable").to_csv("all.csv", index=False, sep=";")
    cli("fleet", "fleet", *PACK, "-o", "summary.csv")
    by_folder = Path("summary.csv").read_text()
    cli("fleet", "all.csv", *PACK, "-o", "summary.csv")
    assert Path("summary.csv").read_text() == by_folder
    titles, *lines = Path("all.csv").read_text().splitlines()
    Path("all.csv").write_text("\n".join([titles, "s;A;V;V;V;V;;", *lines]))
    cli("fleet", "all.csv", *PACK, "-o", "summary.csv")
    assert Path("summary.csv").read_text() == by_folder
    assert "--by" in cli("fleet", "all.csv", "--by", "van", *PACK, "-o", "no.csv", code=2).stderr


@pytest.mark.slow
def test_a_cluster_gives_the_same_table_though_a_worker_is_killed(cli):
    write_fleet(12)
    cli("fleet", "fleet", *PACK, "-o", "summary.csv")
    on_cores = Path("summary.csv").read_text()
    with LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster:
        command = [sys.executable, "-m", "gateway", "fleet", "fleet", *PACK, "-o", "summary.csv"]
        command += ["--scheduler", cluster.scheduler_address]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as running:
            assert any(line.startswith("1 of 12") for line in running.stderr)
            cluster.workers[0].process.process._process.kill()
            assert "12 of 12" in running.stderr.read()
    assert Path("summary.csv").read_text() == on_cores
