"""A simulated BMS that answers diagnostic requests, and its replies as frames."""

import threading
import time
from contextlib import contextmanager

import can


def pieces(reply):
    if len(reply) < 8:
        return [(bytes([len(reply)]) + reply).ljust(8, b"\xaa")]
    rest = enumerate(range(6, len(reply), 7), 1)
    return [(0x1000 + len(reply)).to_bytes(2) + reply[:6]] + [
        (bytes([0x20 + number % 16]) + reply[start : start + 7]).ljust(8, b"\xaa")
        for number, start in rest
    ]


def timed(replies, can_id=0x7EC, period_s=1.0):
    return [
        (period_s * turn + 0.005 * place, "", can_id, data)
        for turn, reply in enumerate(replies)
        for place, data in enumerate(pieces(reply))
    ]


def kona_replies(cells_v=(3.7,) * 98, current_a=0.0):
    """By request."""
    steps = bytes(round(volts / 0.02) for volts in cells_v)
    main = bytearray(59)
    main[4], main[16:20], main[23], main[25] = 106, [21, 22, 23, 24], max(steps), min(steps)
    main[10:12] = round(10 * current_a).to_bytes(2, signed=True)
    main[12:14] = round(10 * sum(cells_v)).to_bytes(2)
    steps = steps.ljust(98, b"\0")
    pages = [b"\xff" * 4 + steps[first : first + 32] for first in (0, 32, 64)]
    bodies = enumerate([bytes(main), *pages, bytes(34) + steps[96:] + bytes(7)], 1)
    return {bytes([0x22, 1, n]): bytes([0x62, 1, n]) + body for n, body in bodies}


class Ecu:
    """`heard` has the time, identifier and data of every frame on the bus but its own."""

    def __init__(self, bus, replies):
        self.bus, self.replies, self.heard, self.awake = bus, replies, [], True

    def requests(self):
        return [data[1 : 1 + data[0]] for _, _, data in self.heard if data[0] < 8]

    def send(self, can_id, data):
        self.bus.send(can.Message(arbitration_id=can_id, is_extended_id=False, data=data))

    def make_traffic(self, stopping):
        """The rest of the vehicle. While it is heard, a tester tries again after a stall."""
        while not stopping.wait(0.2):
            if self.awake:
                self.send(0x100, bytes(8))

    def serve(self, stopping):
        rest = []
        while not stopping.is_set():
            if (message := self.bus.recv(0.02)) is None:
                continue
            data = bytes(message.data)
            self.heard.append((time.monotonic(), message.arbitration_id, data))
            if not self.awake or message.arbitration_id != 0x7E4:
                continue
            if data[0] == 0x30:
                now, rest = rest, []
            else:
                refusal = bytes([0x7F, data[1], 0x31])
                first, *rest = pieces(self.replies.get(data[1 : 1 + data[0]], refusal))
                now = [first]
            for piece in now:
                self.send(0x7EC, piece)


@contextmanager
def in_background(serve):
    stopping = threading.Event()
    thread = threading.Thread(target=serve, args=[stopping])
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        thread.join()
