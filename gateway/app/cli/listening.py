"""Listening to live buses and brokers for a while, as `init` and `check` do."""

import math
import time
from collections.abc import Iterator, Sequence

from gateway.app.cli.console import progress
from gateway.core.errors import InputError
from gateway.inputs.can.frame import Frames
from gateway.inputs.can.live import LiveBus, drain
from gateway.inputs.mqtt.inbox import Inbox, drain_all
from gateway.inputs.mqtt.message import Message

_LONGEST_OPENING_S = 10.0


def listen(
    buses: list[LiveBus], brokers: Sequence[Inbox], duration_s: float
) -> Iterator[tuple[Frames, list[Message]]]:
    """What has come, ten times a second. A source that cannot be read is an error."""
    sources: list[LiveBus | Inbox] = [*buses, *brokers]
    for source in sources:
        source.start()
    try:
        # A serial adapter takes seconds to open.
        until_s = time.monotonic() + _LONGEST_OPENING_S
        while time.monotonic() < until_s and not all(
            source.opened.is_set() or source.problem for source in sources
        ):
            time.sleep(0.05)
        for broker in brokers:
            if broker.problem or not broker.opened.is_set():
                silence = "it does not answer. Check the port, and whether it needs mqtts://"
                raise InputError(f"{broker.name}: {broker.problem or silence}.")
        tenths = math.ceil(10 * duration_s)
        with progress("Listening", tenths) as advance:
            for _ in range(tenths):
                time.sleep(0.1)
                yield drain(buses), drain_all(brokers)
                advance(1)
    finally:
        for source in sources:
            source.stop()
    for bus in buses:
        if bus.problem:
            raise InputError(f"buses.{bus.name}: {bus.problem}.")
