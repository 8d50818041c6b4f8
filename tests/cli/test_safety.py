"""No command loses a file, and those that work on files need nothing of Linux."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.support.packs import CELL, ROOT, lab_test, save_test

SIMULATE = ("simulate", "--cells", 4, "--current-period-s", 0.5, "--duration-s", 5)
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(ROOT)}


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def pack(cli):
    Path("cell.csv").write_bytes((ROOT / f"config/cells/{CELL}.toml").read_bytes())
    cli(*SIMULATE, "-o", "a.log", "--config-out", "c.toml", "--cell", "cell.csv")
    Path("in").mkdir()
    save_test(lab_test(20), "in/cell.csv")


@pytest.mark.parametrize(
    "command",
    [
        "replay a.log --config c.toml -o c.dbc",
        "replay a.log --config c.toml -o cell.csv",
        "init c.dbc --cell cell.csv -o cell.csv",
        "init c.dbc -o c.dbc",
        "estimate in/cell.csv --cell cell.csv --out-dir .",
        "simulate --cell cell.csv -o cell.csv",
        "simulate -o b.log --truth b.log",
        "simulate -o b.dbc --config-out b.toml",
    ],
)
def test_no_output_replaces_an_input_or_another_output(cli, pack, command):
    before = contents()
    printed = cli(*command.split(), code=2).stderr
    assert "one of the inputs" in printed or "two results" in printed
    assert contents() == before


def test_simulate_leaves_an_edited_dbc_and_keeps_the_earlier_config(cli, pack):
    Path("c.dbc").write_text("my edits")
    config = Path("c.toml").read_text()
    cli(*SIMULATE, "-o", "a.log", "--config-out", "c.toml")
    assert (Path("c.dbc").read_text(), Path("c.toml.1.bak").read_text()) == ("my edits", config)
    assert "4 cells" in cli("check", "--config", "c.toml").stdout


@pytest.mark.parametrize("command", ["init c.dbc --capacity-ah 5"])
def test_a_replaced_file_is_kept_unless_nothing_changed(cli, pack, command):
    Path("mine.toml").write_text("# my edits")
    for _ in range(2):
        cli(*command.split(), "-o", "mine.toml")
    assert [path.read_text() for path in Path().glob("mine.toml.*")] == ["# my edits"]


def test_sigterm_leaves_the_earlier_file_and_no_partial_one():
    Path("a.log").write_text("earlier")
    command = [sys.executable, "-m", "gateway", "simulate", "-o", "a.log", "--duration-s", "1e7"]
    with subprocess.Popen(command, env=ENVIRONMENT, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not list(Path().glob(".*.part")):
            time.sleep(0.02)
        process.terminate()
    assert process.returncode == 128 + signal.SIGTERM
    assert contents() == {Path("a.log"): b"earlier"}


def test_the_commands_that_work_on_files_run_without_the_modules_of_unix(cli, pack):
    save_test(lab_test(20), "t.csv")
    commands = [
        "init c.dbc --log a.log --capacity-ah 50 -o d.toml",
        "check --config d.toml --log a.log",
        "replay a.log --config d.toml -o out.jsonl",
        "report out.jsonl -o out.html",
        "fit --ocv-polynomial 0.8,3.3 --capacity-ah 2 -o e.toml",
        "estimate t.csv --cell e.toml --out-dir out",
    ]
    # Python and click pick their own modules by the platform, so they are loaded first.
    script = (
        "import click._termui_impl\n"
        "import asyncio, ctypes, getpass, multiprocessing, shutil, subprocess, sys\n"
        "sys.modules.update(dict.fromkeys(['fcntl', 'grp', 'pwd', 'resource', 'termios']))\n"
        "from gateway.app.cli import cli\n"
        f"for command in {commands}: cli(command.split(), standalone_mode=False)"
    )
    done = subprocess.run([sys.executable, "-c", script], env=ENVIRONMENT, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert all(Path(name).exists() for name in ("out.html", "out/t.csv"))
