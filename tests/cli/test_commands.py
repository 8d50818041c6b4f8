import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from gateway.app.cli import COMMANDS
from gateway.inputs.cell_file import load_cell
from tests.support.packs import CELL, bms, lab_test, read_output, save_test

SIMULATE = ("simulate", "--cells", 6, "--current-period-s", 0.1)


def test_a_replay_gives_the_same_bytes_twice_and_ends_with_its_totals(cli):
    cli(
        *SIMULATE,
        "--cell",
        CELL,
        "-o",
        "a.log.gz",
        "--duration-s",
        90,
        "--fault",
        "loss=0.02",
        "--fault",
        "bitflip=0.01",
        "--truth",
        "t.csv",
    )
    replay = "replay", "a.log.gz", "--profile", "reference", "--cell", CELL
    first = cli(*replay).stdout
    cli(*replay, "-o", "out.jsonl", "--speed", 1000)
    assert first == Path("out.jsonl").read_text()
    last = [json.loads(line) for line in first.splitlines()[-6:]]
    assert [line["topic"] for line in last] == [
        f"bms/reference/{k}" for k in ("smoothed", "revised", "bus", "health", "cells", "state")
    ]
    assert last[-1]["payload"]["soc_pct"] == pytest.approx(
        np.loadtxt("t.csv", delimiter=",", skiprows=1)[-1, 1], abs=3
    )


def test_two_packs_at_different_base_identifiers_on_two_buses_as_csv(cli):
    frames = [*bms(soc=0.3).frames(5), *bms(soc=0.6).frames(5, channel="can1")]
    frames += [(t, c, can_id + 0x400, d) for t, c, can_id, d in bms(soc=0.9).frames(5)]
    Path("a.log").write_text(
        "".join(f"({t:.3f}) {c} {i:03X}#{d.hex()}\n" for t, c, i, d in sorted(frames))
    )
    packs = {"a": 'buses = "can0"', "b": 'buses = "can1"', "=1+1": "id_offset = 0x400"}
    tables = "".join(
        f'[packs."{name}"]\nprofile = "reference"\n{keys}\n' for name, keys in packs.items()
    )
    Path("c.toml").write_text("[buses.can0]\n[buses.can1]\n" + tables.replace("=1+1", "=A1"))
    cli("replay", "a.log", "--config", "c.toml", "--cell", CELL, "-o", "out.csv")
    socs = {
        row["pack"]: float(row["soc_pct"])
        for row in csv.DictReader(Path("out.csv").read_text().splitlines())
    }
    assert socs == pytest.approx({"a": 30, "b": 60, "'=A1": 90}, abs=4)


def test_a_large_pack_and_a_recorded_cell_can_be_simulated(cli):
    test = lab_test(200, 0.6)
    cli(
        "simulate",
        "-o",
        "a.log",
        "--cells",
        130,
        "--config-out",
        "c.toml",
        "--recording",
        save_test(test, "t.csv"),
        "--cell",
        CELL,
        "--capacity-ah",
        2,
        "--current-period-s",
        0.1,
    )
    cli("replay", "a.log", "--config", "c.toml", "-o", "out.jsonl")
    assert read_output("out.jsonl")["cells"][-1]["soc_pct"] == pytest.approx(
        [100 * test.reference_soc[-1]] * 130, abs=2.5
    )


def test_fit_estimate_and_tune(cli):
    printed = cli(
        "fit",
        "--dynamic",
        save_test(lab_test(3000, step_s=2.0), "fit.csv"),
        "--capacity-ah",
        2,
        "-o",
        "c.toml",
        "--plot",
        "c.png",
    )
    assert "mV" in printed.stdout
    assert Path("c.png").read_bytes().startswith(b"\x89PNG")
    test = lab_test(900, 0.8, seed=5)
    files = save_test(test, "with.csv"), save_test(test, "without.csv", reference=False)
    assert (
        "RMSE"
        in cli(
            "estimate", *files, "--cell", "c.toml", "--initial-soc-pct", 50, "--out-dir", "out"
        ).stdout
    )
    assert Path("out/with.csv").read_text() == Path("out/without.csv").read_text()
    result = np.genfromtxt("out/with.csv", delimiter=",", names=True)
    assert result["time_s"].tolist() == test.time_s.tolist()
    assert result["soc_smoothed_pct"] == pytest.approx(100 * test.reference_soc, abs=1.5)
    assert (
        "first_window_s = "
        in cli(
            "tune", save_test(lab_test(150, 0.8), "t.csv"), "--cell", "c.toml", "--longest-rows", 60
        ).stdout
    )


def test_a_cell_from_a_table_or_a_polynomial(cli):
    Path("ocv.csv").write_text("SoC (%);OCV (mV)\n100;4100\n50;3700\n0;3300\n")
    for source in (("--ocv-table", "ocv.csv"), ("--ocv-polynomial", "0.8, 3.3")):
        cli("fit", *source, "--capacity-ah", 5, "-o", "c.toml")
        model = load_cell("c.toml")
        assert np.interp(0.25, model.ocv_soc, model.ocv_v[0]) == pytest.approx(3.5)
    assert (
        "highest power first"
        in cli(
            "fit", "--ocv-polynomial", "3.3,0.8,-9", "--capacity-ah", 5, "-o", "c.toml", code=2
        ).stderr
    )


@pytest.mark.slow
def test_a_cell_fitted_from_a_bus_log_beats_the_generic_one_on_another_run(cli):
    common = (*SIMULATE, "--cell", "panasonic-18650pf", "--current-period-s", 0.5, "--sweep-s", 2)
    cli(*common, "-o", "fit.log", "--duration-s", 7000, "--initial-soc-pct", 100)
    cli(
        *common,
        "-o",
        "run.log",
        "--duration-s",
        900,
        "--initial-soc-pct",
        55,
        "--seed",
        4,
        "--truth",
        "t.csv",
    )
    cli(
        "fit",
        "--log",
        "fit.log",
        "--profile",
        "reference",
        "--capacity-ah",
        50,
        "--initial-soc-pct",
        100,
        "-o",
        "c.toml",
    )
    cli("fit", "--log", "fit.log", "--profile", "reference", "-o", "blind.toml")
    truth_pct, ends = np.loadtxt("t.csv", delimiter=",", skiprows=1)[-1, 1], []
    for cell in ("c.toml", "blind.toml", "generic-nmc"):
        cli("replay", "run.log", "--profile", "reference", "--cell", cell, "-o", "out.jsonl")
        ends.append(read_output("out.jsonl")["state"][-1])
        assert abs(ends[-1]["soc_pct"] - truth_pct) < 1.96 * ends[-1]["soc_sigma_pct"]
    assert ends[0]["soc_pct"] == pytest.approx(truth_pct, abs=2)
    assert ends[0]["soc_sigma_pct"] < ends[1]["soc_sigma_pct"] < ends[2]["soc_sigma_pct"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("replay a.log", "--config FILE or --profile"),
        ("replay a.log --profile nope", "Known: chevy-bolt"),
        ("replay a.log --profile pylontech -o kept", "no frame in it has a mapped identifier"),
        ("replay a.log --profile reference -o a.log", "one of the inputs"),
        ("replay kept --profile reference", "not a CAN log"),
        ("replay a.log --profile reference --capacity-ah nan", "finite"),
        ("replay a.log --profile reference --cell generic-nmx", "Did you mean"),
        ("run --config kept", "not valid TOML"),
        ("report kept -o r.html", "line 1"),
        ("estimate kept --cell wang-2022-lfp --out-dir o", "no time column"),
        ("estimate kept --cell auto --out-dir o", "Name one, such as generic-nmc"),
        ("fit -o kept", "give tests"),
        ("simulate -o kept --fault loss=2", "add up to 1"),
    ],
)
def test_bad_input_exits_2_with_a_remedy_and_loses_nothing(cli, arguments, message):
    cli(*SIMULATE, "-o", "a.log", "--duration-s", 2)
    Path("kept").write_text("my notes\n")
    assert message in cli(*arguments.split(), code=2).stderr
    assert Path("kept").read_text() == "my notes\n"
    assert sorted(path.name for path in Path().iterdir()) == ["a.log", "kept"]


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from gateway.app.cli import cli\n"
        f"for words in [[], *([c] for c in {list(COMMANDS)})]: cli([*words, '--help'], "
        "standalone_mode=False)\n"
        "sys.exit(str({'scipy', 'numpy', 'can', 'matplotlib'} & set(sys.modules)))"
    )
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
        == "set()\n"
    )
