"""Results to take away: `gateway.analyse`, `export`, and `report` from a state. All simulated."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import gateway
from tests.support.histories import CAPACITY_AH, CELLS, bank, wide
from tests.support.packs import CELL, read_output

PACK = "--cell", CELL, "--capacity-ah", CAPACITY_AH
TABLES = "state", "cells", "health", "events", "days"


def test_analyse_is_the_only_export_and_loads_pandas_only_when_called():
    assert gateway.__all__ == ["analyse"]
    code = "import sys, gateway; sys.exit('pandas' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_path_and_a_data_frame_give_what_replay_gives(cli):
    path = wide(bank())
    cli("replay", path, *PACK, "-o", "out.jsonl")
    replayed = read_output("out.jsonl")
    result = gateway.analyse(path, CAPACITY_AH, cell=CELL)
    assert result.state["soc_pct"].tolist() == [s["soc_pct"] for s in replayed["state"]]
    assert len(result.cells) == CELLS * len(replayed["cells"])
    assert result.days["energy_out_kwh"].tolist() == [d["energy_out_kwh"] for d in replayed["days"]]

    cells = {f"cell {n + 1}": bank().cells_v[:, n] for n in range(CELLS)}
    index = pd.to_datetime(bank().time_s, unit="s", utc=True)
    frame = pd.DataFrame({"current": bank().current_a} | cells, index)
    from_frame = gateway.analyse(frame, CAPACITY_AH, cell=CELL).state
    assert from_frame["time"].tolist() == result.state["time"].tolist()
    assert from_frame["soc_pct"].to_numpy() == pytest.approx(result.state["soc_pct"], abs=0.5)


def test_bad_input_is_told_in_the_functions_own_words():
    with pytest.raises(ValueError, match="capacity_ah"):
        gateway.analyse(wide(bank()))
    with pytest.raises(ValueError, match="capacity"):
        gateway.analyse("wide.csv", -5)
    with pytest.raises(ValueError, match=r"columns=\{"):
        gateway.analyse(pd.DataFrame({"time_s": range(99), "a": 1.0, "b": 3.3}), 50)
    with pytest.raises(FileNotFoundError):
        gateway.analyse("none.csv", 50)


def test_export_writes_the_same_tables_as_csv_and_as_parquet(cli):
    result = gateway.analyse(wide(bank()), CAPACITY_AH, cell=CELL)
    cli("replay", "wide.csv", *PACK, "-o", "out.jsonl")
    cli("export", "out.jsonl", "-o", "text")
    cli("export", "out.jsonl", "-o", "packed", "--format", "parquet")
    for name in TABLES:
        expected = getattr(result, name)
        for found in (pd.read_csv(f"text/{name}.csv"), pd.read_parquet(f"packed/{name}.parquet")):
            assert (list(found), len(found)) == (list(expected), len(expected))
            numbers = expected.select_dtypes("float64")
            pd.testing.assert_frame_equal(found[list(numbers)].astype(float), numbers)


def test_an_output_named_parquet_is_parquet(cli):
    cli("replay", wide(bank()), *PACK, "-o", "out.parquet")
    assert pd.read_parquet("out.parquet")["soc_pct"].between(0, 100).all()


def test_a_state_directory_gives_tables_and_a_report(cli):
    cli("replay", wide(bank()), *PACK, "--state-dir", "state", "-o", "out.jsonl")
    replayed = read_output("out.jsonl")
    cli("export", "state", "-o", "tables")
    assert pd.read_csv("tables/state.csv")["soc_pct"].iloc[-1] == pytest.approx(
        replayed["state"][-1]["soc_pct"], abs=0.01
    )
    days = pd.read_csv("tables/days.csv")
    assert days["charge_out_ah"].tolist() == [day["charge_out_ah"] for day in replayed["days"]]
    cli("report", "state", "-o", "report.html")
    assert "2024-03-14" in Path("report.html").read_text()
    Path("empty").mkdir()
    assert "empty" in cli("export", "empty", "-o", "none", code=2).stderr
