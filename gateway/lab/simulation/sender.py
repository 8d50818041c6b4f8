"""Frames onto a bus at their own pace."""

import threading
import time
from collections.abc import Iterable

import can

from gateway.lab.simulation.frame import Frame


def send_in_real_time(frames: Iterable[Frame], bus: can.BusABC, stop: threading.Event) -> None:
    offset_s = None
    for time_s, _, can_id, data in frames:
        offset_s = time.monotonic() - time_s if offset_s is None else offset_s
        if stop.wait(max(0.0, time_s + offset_s - time.monotonic())):
            return
        bus.send(can.Message(arbitration_id=can_id, data=data, is_extended_id=False), timeout=1)
