"""`bms-gateway run` as a process, with a recording or two obedient packs on its in-process bus.

PLAY names a log, which is played over and over. Otherwise two JK BMSs of four cells send what the
file `orders` beside the config says: a cell's voltage, the charge current and the temperature.
"""

import os
import struct
import sys
import threading
import time
from pathlib import Path

from gateway.app.cli import main
from gateway.inputs.can.mf4 import defer_asammdf

defer_asammdf()

import can  # noqa: E402


def obey(bus):
    orders = Path(sys.argv[-1]).with_name("orders")
    for tick in range(10**6):
        time.sleep(0.2)
        if len(words := orders.read_text().split()) != 3:
            continue
        cell_v, charge_a, temperature_c = map(float, words)
        cell_mv = round(1000 * cell_v) + tick % 2
        payloads = {
            0x2F4: struct.pack("<4H", round(40 * cell_v), round(4000 + 10 * charge_a), 50, 0),
            0x5F4: bytes([round(temperature_c) + 50] * 8),
            0x18E028F4: struct.pack("<4H", *[cell_mv] * 4),
        }
        for address in (0, 1):
            for can_id, data in payloads.items():
                is_long = can_id > 0x7FF
                bus.send(
                    can.Message(arbitration_id=can_id + address, is_extended_id=is_long, data=data)
                )


def play(bus):
    while True:
        for message in can.MessageSync(can.LogReader(os.environ["PLAY"])):
            bus.send(message)


if __name__ == "__main__":
    feed = play if "PLAY" in os.environ else obey
    threading.Thread(target=feed, args=[can.Bus("can0", "virtual")], daemon=True).start()
    main()
