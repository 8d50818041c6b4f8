"""`tests.support.fed_daemon`, whose third cell reads as the file `tampered` beside the config says.

The file holds a voltage, and then `once` or `always`.
"""

import sys
import threading
from pathlib import Path

from gateway.lab.simulation.bms import SimulatedBms
from tests.support.fed_daemon import feed, main

orders, sense_cell = Path(sys.argv[-1]).with_name("tampered"), SimulatedBms._sense_cell


def tampered(self, cell, voltage_v):
    if cell == 2 and orders.exists() and len(words := orders.read_text().split()) == 2:
        voltage_v = float(words[0])
        if words[1] == "once":
            orders.unlink()
    return sense_cell(self, cell, voltage_v)


SimulatedBms._sense_cell = tampered
if __name__ == "__main__":
    threading.Thread(target=feed, daemon=True).start()
    main()
