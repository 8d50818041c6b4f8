"""The diagnostic tester: it sends the schedule's requests, and lets their replies flow."""

import logging
import math
import threading
import time

import can
import isotp

from gateway.core.values.readings import Role
from gateway.inputs.can.decoding.decoder import Decoder
from gateway.inputs.can.decoding.mapping import Mapping
from gateway.inputs.can.frame import ANY_BUS, Frame, Frames, from_message
from gateway.inputs.can.polling.schedule import Schedule, State
from gateway.inputs.config.poll import TO_ALL_IDS, Poll, is_diagnostic

log = logging.getLogger(__name__)

_WAIT_S = 0.02
_SEND_TIMEOUT_S = 0.5
_DECODE_S = 1.0
_REPLY_TIMEOUT_S = 1.0
_LONGEST_REPLY_S = 5.0
_STILL_WORKING = 0x78


class Tester:
    """Takes an open bus, and asks on it until it is stopped. `run` decodes the replies."""

    def __init__(self, settings: Poll, mapping: Mapping) -> None:
        self._settings = settings
        self._decoder = Decoder(mapping)
        self._schedule = Schedule(settings, time.monotonic())
        self._is_extended = settings.request_id > 0x7FF
        self._is_current_asked_for = any(
            source.role == Role.CURRENT
            for message in mapping.messages
            if message.is_reply
            for source in message.sources
        )
        self._frames: list[Frame] = []
        self._decoded_s = self._asked_s = self._timeout_s = -math.inf
        self._request: bytes | None = None
        self._state: State | None = None
        self._refused: set[bytes] = set()

    def serve(self, bus: can.BusABC, stopping: threading.Event) -> None:
        inbox: list[isotp.CanMessage] = []
        link = self._link(bus, inbox)
        if self._request:
            # The bus failed while it was asked, as it does when nobody is there to acknowledge.
            self._schedule.hear_reply(self._request, None)
            self._request = None
        while not stopping.is_set():
            message = bus.recv(_WAIT_S)
            now_s = time.monotonic()
            if message is not None and self._hear(message, now_s):
                inbox.append(
                    isotp.CanMessage(
                        message.arbitration_id, message.dlc, bytes(message.data), self._is_extended
                    )
                )
            if now_s - self._decoded_s >= _DECODE_S:
                self._watch_current(now_s)
            if (state := self._schedule.state(now_s)) is not self._state:
                self._state = state
                log.log(logging.WARNING if state is State.UNANSWERED else logging.INFO, state.value)
            if self._request and state is State.YIELDING:
                self._request = None
                inbox.clear()
            if not self._request and (request := self._schedule.take_request(now_s)):
                self._request = request
                self._asked_s = now_s
                self._timeout_s = now_s + _REPLY_TIMEOUT_S
                link.reset()
                link.send(request)
            if self._request:
                self._follow(self._request, link, now_s)

    def _link(self, bus: can.BusABC, inbox: list[isotp.CanMessage]) -> isotp.TransportLayerLogic:
        def send(frame: isotp.CanMessage) -> None:
            message = can.Message(
                arbitration_id=frame.arbitration_id,
                is_extended_id=self._is_extended,
                data=frame.data,
            )
            bus.send(message, _SEND_TIMEOUT_S)

        settings = self._settings
        modes = isotp.AddressingMode
        mode = modes.Normal_29bits if self._is_extended else modes.Normal_11bits
        return isotp.TransportLayerLogic(
            rxfn=lambda timeout: inbox.pop() if inbox else None,
            txfn=send,
            address=isotp.Address(mode, txid=settings.request_id, rxid=settings.reply_id),
            params={"tx_padding": settings.padding, "blocksize": 0},
        )

    def _hear(self, message: can.Message, now_s: float) -> bool:
        """True for a piece of the reply that we are waiting for."""
        if message.is_error_frame or not (frame := from_message(message, now_s, ANY_BUS)):
            return False
        self._frames.append(frame)
        if message.arbitration_id in (self._settings.request_id, *TO_ALL_IDS):
            self._schedule.hear_tester(now_s)
        elif message.arbitration_id != self._settings.reply_id:
            if not is_diagnostic(message.arbitration_id):
                self._schedule.hear_traffic(now_s)
        elif self._request:
            self._timeout_s = max(self._timeout_s, now_s + _REPLY_TIMEOUT_S)
            return True
        elif now_s - self._asked_s > _LONGEST_REPLY_S:
            # A gateway may hide another tester's requests, and pass on their replies.
            self._schedule.hear_tester(now_s)
        return False

    def _follow(self, request: bytes, link: isotp.TransportLayerLogic, now_s: float) -> None:
        link.process()
        received = link.recv()
        reply = bytes(received) if received else None
        if reply == bytes([0x7F, request[0], _STILL_WORKING]):
            self._timeout_s = math.inf
        elif reply or now_s > min(self._timeout_s, self._asked_s + _LONGEST_REPLY_S):
            if reply and reply[0] == 0x7F and request not in self._refused:
                self._refused.add(request)
                log.warning(
                    "the BMS refused a request",
                    extra={"request": request.hex(), "reply": reply.hex()},
                )
            self._schedule.hear_reply(request, reply)
            self._watch_current(now_s)
            self._request = None

    def _watch_current(self, now_s: float) -> None:
        if self._frames:
            readings, _ = self._decoder.decode(Frames.of(self._frames))
            self._frames = []
            self._decoded_s = now_s
            if len(current_a := readings.only(Role.CURRENT).value):
                request = self._request if self._is_current_asked_for else None
                self._schedule.hear_current(now_s, float(abs(current_a).max()), request)
