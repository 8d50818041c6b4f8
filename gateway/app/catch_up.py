"""When a pack's gaps are filled from Home Assistant's recorder.

From a start or a lost connection on, the stored state is left as it is, and a provisional estimate
is published. Once the connection is there, a process brings the stored state up to that moment.
The pack then goes on from it, through the messages that have come since.
"""

import logging
import math
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import NamedTuple

from gateway.app.from_recorder import CaughtUp, Request, catch_up
from gateway.app.spawning import spawn
from gateway.core.errors import InputError
from gateway.inputs.config.pack import Pack
from gateway.inputs.home_assistant.live import LiveEntities
from gateway.inputs.mqtt.message import Message
from gateway.store import clock
from gateway.store.records import Stamp

log = logging.getLogger(__name__)

_LONGEST_S = 3 * 3600.0
_MOST_MESSAGES = 1_000_000
_TRIES = 4
_RETRY_S = 15.0  # Home Assistant's API answers before its recorder does.


class Done(NamedTuple):
    result: CaughtUp | None
    """None if there is nothing to be had, so that the provisional estimate stands."""
    at: Stamp
    since: list[Message]


class CatchUp:
    _turn = threading.Lock()
    """One process runs at a time, whatever the number of packs."""

    def __init__(
        self,
        name: str,
        pack: Pack,
        entities: Sequence[str],
        source: LiveEntities,
        folder: Path,
        history_s: float,
    ) -> None:
        self._request = Request(name, pack, folder, source.login, {}, history_s, Stamp(0, False))
        self._entities = entities
        self._source = source
        self.is_behind = True
        self._since: list[Message] = []
        self._answer: Future[CaughtUp | None] | None = None
        self._tries_left = _TRIES
        self._due_s = -math.inf

    def hear(self, messages: Sequence[Message]) -> bool:
        """True if the connection was lost, while the stored state was up to date."""
        was_behind = self.is_behind
        for message in (each for each in messages if each.broker == self._source.mark):
            if not message.topic:
                self.close()
                self.is_behind = True
                self._since = []
                self._tries_left = _TRIES
            elif self.is_behind:
                self._since.append(message)
        return self.is_behind and not was_behind

    def poll(self) -> Done | None:
        if not self._since:
            return None
        if len(self._since) > _MOST_MESSAGES:
            return self._given_up("it took too long")
        if self._answer is None:
            self._start()
        if self._answer is None or not self._answer.done():
            return None
        error = self._answer.exception()
        if error is None:
            return self._done(self._answer.result())
        self.close()
        self._tries_left -= 1
        self._due_s = time.monotonic() + _RETRY_S
        if not isinstance(error, InputError):
            log.error("catching up failed", exc_info=error)
        elif self._tries_left:
            return None
        return self._given_up(str(error))

    def close(self) -> None:
        if self._answer:
            self._answer.cancel()
            self._answer = None
            self._turn.release()

    def _start(self) -> None:
        if time.monotonic() < self._due_s or not self._turn.acquire(blocking=False):
            return
        present = {entity: self._source.present[entity] for entity in self._entities}
        until = clock.stamp(self._since[0].time_s)
        self._request = self._request._replace(present=present, until=until)
        self._answer = spawn(catch_up, self._request, _LONGEST_S)

    def _given_up(self, reason: str) -> Done:
        facts = {"pack": self._request.name, "reason": reason}
        log.warning("nothing was learned from Home Assistant's recorder", extra=facts)
        return self._done(None)

    def _done(self, result: CaughtUp | None) -> Done:
        done = Done(result, self._request.until, self._since)
        self.close()
        self.is_behind = False
        self._since = []
        return done
