import json
import logging
import os
import subprocess
import sys
from pathlib import Path

import pytest

from gateway.app.log import configure as configure_log

log = logging.getLogger("gateway.test")
PREAMBLE = "from gateway.app.log import *; log = logging.getLogger('gateway'); configure()"


def python(script, **options):
    return subprocess.run(
        [sys.executable, "-c", f"{PREAMBLE}\n{script}"],
        cwd=Path(__file__).parents[1],
        **options,
    )


def test_an_entry_is_one_line_whatever_its_text(capsys):
    log.warning("a\nb", extra={"pack": "van\x1b", "reason": "no room", "count": 3})
    expected = "[warning  ] a\\nb count=3 pack=van\\x1b reason='no room'\n"
    assert capsys.readouterr().err[9:] == expected


def test_json_is_one_strict_object_a_line_with_the_traceback_in_it(capsys):
    configure_log("info", "json")
    log.debug("unseen")
    try:
        raise KeyError("lost")
    except KeyError:
        log.exception("a\nb 100%s", extra={"soc": float("nan"), "path": Path("caf\udce9")})
    (line,) = capsys.readouterr().err.splitlines()
    entry = json.loads(line, parse_constant=pytest.fail)
    assert (entry["level"], entry["message"], entry["soc"]) == ("error", "a\nb 100%s", None)
    assert entry["time"].endswith("Z")
    assert entry["exception"].startswith("Traceback")
    assert entry["exception"].endswith("KeyError: 'lost'")


def test_a_traceback_shows_no_variables(capsys):
    password = "hunter" + str(2)
    try:
        raise ValueError(len(password))
    except ValueError:
        log.exception("failed")
    logged = capsys.readouterr().err
    assert "ValueError: 7" in logged
    assert password not in logged


@pytest.mark.parametrize(("level", "lines"), [("info", 1), ("debug", 6), ("error", 0)])
def test_a_library_is_heard_but_does_not_repeat_itself(level, lines):
    script = (
        f"import logging; configure('{level}')\n"
        "for n in range(3):\n"
        "    logging.getLogger('driver').info('opening')\n"
        "    logging.getLogger('driver').warning('try %d', n)"
    )
    logged = python(script, capture_output=True, text=True).stderr.splitlines()
    assert len(logged) == lines
    assert any(line.endswith("[warning  ] try 0 [driver]") for line in logged) == bool(lines)


def test_any_command_takes_the_flags_and_the_variables(cli, monkeypatch):
    monkeypatch.setenv("BMS_LOG__LEVEL", "DEBUG")
    cli("check", "--profile", "reference")
    assert logging.root.level == logging.DEBUG
    cli("check", "--profile", "reference", "--log-level", "error")
    assert logging.root.level == logging.ERROR


def test_the_journal_is_told_each_lines_priority():
    with Path("journal").open("wb") as journal:
        stream = os.fstat(journal.fileno())
        environment = os.environ | {"JOURNAL_STREAM": f"{stream.st_dev}:{stream.st_ino}"}
        python("log.info('a'); catch_uncaught(); 1 / 0", stderr=journal, env=environment)
    first, *traceback = Path("journal").read_text().splitlines()
    assert first.startswith("<6>")
    assert {line[:3] for line in traceback} == {"<3>"}
    assert "ZeroDivisionError" in traceback[-1]


def test_a_replay_that_logs_nothing_loads_neither_library(cli):
    cli("simulate", "-o", "a.log", "--duration-s", 5)
    arguments = ["replay", str(Path("a.log").absolute()), "--profile", "reference"]
    script = (
        f"import sys; from gateway.app.cli import cli; cli({arguments}, standalone_mode=False)\n"
        "assert not {'structlog', 'pydantic_settings'} & sys.modules.keys()"
    )
    python(script, check=True)


@pytest.mark.parametrize("sink", ["full disk", "closed pipe"])
def test_a_log_that_cannot_be_written_stops_nothing(sink):
    reading, writing = os.pipe()
    os.close(reading)
    with Path("/dev/full").open("wb") as full, os.fdopen(writing, "wb") as pipe:
        stderr = full if sink == "full disk" else pipe
        done = python("log.error('x'); print('alive')", stdout=subprocess.PIPE, stderr=stderr)
    assert (done.returncode, done.stdout) == (0, b"alive\n")
