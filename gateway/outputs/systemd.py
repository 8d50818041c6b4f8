"""Readiness and the watchdog, over systemd's notify socket. Without one, nothing happens."""

import math
import os
import socket
from contextlib import suppress


class Notifier:
    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        timeout_us = os.environ.get("WATCHDOG_USEC", "")
        ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self.interval_s = int(timeout_us) / 2e6 if timeout_us.isdecimal() and ours else math.inf
        self._pinged_s = -math.inf

    def send(self, text: str) -> None:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.sendto(text.encode(), socket.MSG_DONTWAIT, self._address)

    def progress(self, now_s: float) -> None:
        if self.interval_s < math.inf and now_s - self._pinged_s >= self.interval_s:
            self._pinged_s = now_s
            self.send("WATCHDOG=1")
