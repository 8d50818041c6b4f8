import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from tests.support.packs import CELL, ROOT


def write_config(
    url, mqtt="", web="enabled = false", storage="", bus='interface = "virtual"', packs=("p",)
):
    tables = "".join(
        f'[packs."{name}"]\nprofile = "reference"\ncell = "{CELL}"\nestimator = '
        f"{{ step_s = 0.2 }}\n"
        for name in packs
    )
    path = Path("gateway.toml").absolute()
    path.write_text(
        f'[mqtt]\nurl = "{url}"\n{mqtt}\n[web]\n{web}\n[storage]\nstate_dir = "state"\n'
        f"{storage}\n[buses.can0]\n{bus}\n{tables}"
    )
    return path


@contextmanager
def daemon(config, module="tests.support.fed_daemon", before=None, **environment):
    with config.with_name("daemon.log").open("ab") as log:
        process = subprocess.Popen(
            [sys.executable, "-X", "faulthandler", "-m", module, "run", "--config", config],
            cwd=ROOT,
            env=os.environ | environment,
            stderr=log,
            preexec_fn=before,
        )
    try:
        yield process
    except BaseException:
        print(f"The daemon's exit status is {process.poll()}, and its log:")
        print(config.with_name("daemon.log").read_text())
        raise
    finally:
        process.kill()
        process.wait()


def logged():
    return Path("daemon.log").read_text()
