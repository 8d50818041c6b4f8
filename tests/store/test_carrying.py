"""The manual's way to give the service what another gateway has learned."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

from tests.support.packs import ROOT, read_output


def test_learning_is_carried_into_a_state_directory_that_is_in_use(cli):
    def sources():
        pack = "--profile", "reference", "--cell", "auto", "--state-dir", "service"
        cli("replay", log, *pack, "-o", "out.jsonl")
        return {health["learning"]["source"] for health in read_output("out.jsonl")["health"]}

    log = Path("a.log")
    cli("simulate", "-o", log, "--cells", 3, "--duration-s", 200, "--current-period-s", 0.5)
    assert sources() == {"library"}
    shutil.copytree(ROOT / "tests/fixtures/learning-1", "state")
    manual = (ROOT / "docs/deployment.md").read_text().replace("/var/lib/bms-gateway", "service")
    for command in re.findall(r"sudo ((?:cp -rT|chown) .*)", manual):
        subprocess.run(shlex.split(command), check=True)
    later = re.sub(r"(?m)^\((\d+)", lambda time: f"({int(time[1]) + 300}", log.read_text())
    log.write_text(later)
    assert sources() == {"learned"}
