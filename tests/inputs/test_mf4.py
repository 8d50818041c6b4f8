import subprocess
import sys
from pathlib import Path

import can

from tests.support.packs import ROOT

SCRIPT = """
import sys
from gateway.inputs.can import mf4
mf4.defer_asammdf()
import can
print("pandas" in sys.modules, [m.arbitration_id for m in mf4.mf4_reader(open(sys.argv[1], "rb"))])
"""


def test_asammdf_is_loaded_only_by_reading_a_file():
    with can.MF4Writer("a.mf4") as writer:
        writer(can.Message(arbitration_id=7, data=b"x"))
    command = [sys.executable, "-c", SCRIPT, Path("a.mf4").absolute()]
    assert subprocess.check_output(command, cwd=ROOT, text=True) == "False [7]\n"
