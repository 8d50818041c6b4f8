"""Mocks of two kinds of slcan firmware on a pseudo-terminal, after their documented commands."""

import os
import pty
import select
import tty
from contextlib import contextmanager

from tests.support.ecu import in_background

FRAME = b"t356688130000DC00\r"


class Firmware:
    """`modes` has the mode of each opening. While it is open, a battery's frames come in."""

    def __init__(self):
        self.modes, self.is_open = [], False

    def open(self, mode):
        if not self.is_open:
            self.is_open = True
            self.modes.append(mode)

    @contextmanager
    def plugged_in(self):
        ours, port = pty.openpty()
        tty.setraw(port)

        def serve(stopping):
            rest = b""
            while not stopping.is_set():
                if select.select([ours], [], [], 0.02)[0]:
                    *commands, rest = (rest + os.read(ours, 999)).split(b"\r")
                    os.write(ours, b"".join(map(self.answer, commands)))
                elif self.is_open:
                    os.write(ours, FRAME)

        with in_background(serve):
            yield os.ttyname(port)
        os.close(ours)
        os.close(port)


class Canable(Firmware):
    """It has no `L`, acknowledges nothing, and keeps its mode from one opening to the next."""

    def __init__(self, version=b"b158aa7 github.com/normaldotcom/canable2.git"):
        super().__init__()
        self._version, self._mode = version, "active"

    def answer(self, command):
        if command == b"O":
            self.open(self._mode)
        elif command == b"C":
            self.is_open = False
        elif command.startswith(b"M") and not self.is_open:
            self._mode = "silent" if command == b"M1" else "active"
        return self._version + b"\r" if command == b"V" else b""


class Lawicel(Firmware):
    """It answers each command with a return, or refuses it with a bell."""

    def __init__(self, opens=None):
        super().__init__()
        self._opens = opens or {b"O": "active", b"L": "silent"}

    def answer(self, command):
        if command in self._opens and not self.is_open:
            self.open(self._opens[command])
        elif command == b"C" and self.is_open:
            self.is_open = False
        elif command == b"V":
            return b"V1013\r"
        elif self.is_open or not command.startswith(b"S"):
            return b"\a"
        return b"\r"
