"""`bms-gateway run` as a process, with a simulated pack on its in-process bus.

python -m tests.support.fed_daemon ARGUMENTS...
"""

import os
import threading
import time

from gateway.app.cli import main
from gateway.inputs.can.mf4 import defer_asammdf

defer_asammdf()

import can  # noqa: E402

from gateway.lab.simulation.sender import send_in_real_time  # noqa: E402
from tests.support.packs import bms  # noqa: E402


def feed():
    # With a common start time, each new process finds the pack where it has got to by now.
    since_s = time.time() - float(os.environ.get("PACK_BEGAN", time.time()))
    frames = bms(
        load=lambda time_s, soc: (25.0 + 10 * (int(time_s) % 2)) * (time_s > 4), sweep_s=0.2
    ).frames(1e6)
    with can.Bus("can0", "virtual") as bus:
        send_in_real_time((f for f in frames if f[0] >= since_s), bus, threading.Event())


if __name__ == "__main__":
    threading.Thread(target=feed, daemon=True).start()
    main()
