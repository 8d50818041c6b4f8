"""`backup`: a copy of a state, and the manual's way to hand one to the service."""

import re
import shlex
import shutil
from contextlib import closing
from pathlib import Path

import pytest

from gateway.store.counters import sequence_file, totals_file
from gateway.store.store import Store
from tests.support.packs import ROOT, read_output, started
from tests.support.stores import shift


def drive(cli, state, start_s, soc_pct=70):
    log, flags = Path("a.log"), ("--cells", 3, "--duration-s", 60, "--current-period-s", 0.5)
    cli("simulate", "-o", log, *flags, "--initial-soc-pct", soc_pct)
    shift(log, start_s)
    cli(
        "replay",
        log,
        "--profile",
        "reference",
        "--cell",
        "auto",
        "--state-dir",
        state,
        "-o",
        "o.jsonl",
    )
    return read_output("o.jsonl")


def test_the_manuals_step_carries_the_model_and_todays_soc_into_a_directory_in_use(cli):
    assert drive(cli, "service", 0, 30)["health"][-1]["learning"]["source"] == "library"
    shutil.copytree(ROOT / "tests/fixtures/learning-1", "state")
    last = drive(cli, "state", 1000)["state"][-1]
    manual = (ROOT / "docs/storage.md").read_text().replace("/var/lib/bms-gateway", "service")
    cli(*shlex.split(re.search(r"bms-gateway (backup state .*)", manual)[1]))
    found = drive(cli, "service", 1070)
    assert found["health"][0]["learning"]["source"] == "learned"
    assert started(found)[0] == "checkpoint_restored"
    assert found["state"][0]["soc_pct"] == pytest.approx(last["soc_pct"], abs=1)
    assert Path("service/state.sqlite.replaced-1").exists()


def test_a_running_gateways_state_is_copied_but_never_overwritten(cli):
    drive(cli, "state", 0)
    with closing(Store(Path("state"))):
        assert "Copied reference" in cli("backup", "state", "copy").stdout
        assert "another gateway" in cli("backup", "copy", "state", code=2).output
    assert started(drive(cli, "copy", 100))[0] == "checkpoint_restored"
    Path("empty").mkdir()
    assert "no stored state" in cli("backup", "empty", "copy", code=2).output


def test_a_restored_backup_lowers_no_published_total_and_reuses_no_seq(cli):
    drive(cli, "state", 0)
    for count in (1, 2):
        totals_file(Path("state"), "reference").write({"cycles": float(count)})
        sequence_file(Path("state"), "reference").write({"state": count})
        cli("backup", *(("state", "copy") if count == 1 else ("copy", "state")))
    assert totals_file(Path("copy"), "reference").read() == {"cycles": 1}
    assert totals_file(Path("state"), "reference").read() == {"cycles": 2}
    assert sequence_file(Path("state"), "reference").read() == {"state": 2}
