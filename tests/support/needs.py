import os
import shutil
import time

import pytest


def lacking(what):
    """A skip elsewhere is a failure in CI, which must run everything."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def find_program(name):
    return shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin")


def program(name):
    return find_program(name) or lacking(name)


def wait_for(condition, timeout_s=40):
    """The limit only ends a test that has failed; nothing is timed by it."""
    end_s = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < end_s, "gave up waiting"
        time.sleep(0.05)
    return result
