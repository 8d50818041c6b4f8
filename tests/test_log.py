import os
import subprocess
import sys
from pathlib import Path

import pytest

from gateway import log


def test_an_entry_is_one_line_whatever_its_text(capsys):
    log.warning("a\nb", pack="van 1\x1b", count=3, kind="word")
    assert (
        capsys.readouterr().err[9:] == "[warning  ] 'a\\nb' count=3 kind=word pack='van 1\\x1b'\n"
    )


@pytest.mark.parametrize("sink", ["full disk", "closed pipe"])
def test_a_log_that_cannot_be_written_stops_nothing(sink):
    reading, writing = os.pipe()
    os.close(reading)
    with Path("/dev/full").open("wb") as full, os.fdopen(writing, "wb") as pipe:
        done = subprocess.run(
            [sys.executable, "-c", "from gateway import log; log.error('x'); print('alive')"],
            cwd=Path(__file__).parents[1],
            stdout=subprocess.PIPE,
            stderr=full if sink == "full disk" else pipe,
        )
    assert (done.returncode, done.stdout) == (0, b"alive\n")
