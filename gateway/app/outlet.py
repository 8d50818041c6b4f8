"""One pack's way out of the daemon: reports are rationed, numbered and given to its publisher."""

import math
import time
from concurrent.futures import Executor

from gateway.core.monitor.payloads import Report
from gateway.core.values.findings import Verdict
from gateway.outputs.disk import in_background, on_disk
from gateway.outputs.mqtt.connection import Connection
from gateway.outputs.mqtt.metered import Ration
from gateway.outputs.mqtt.publisher import Publisher
from gateway.store.outbox import Outbox
from gateway.store.sequence import Sequence

_SET_ASIDE_NOTICE_S = 3600.0


class Outlet:
    """Reports in; events about what could not be delivered out. Disk work runs on `disk`."""

    def __init__(
        self, pack: str, connection: Connection, outbox: Outbox, sequence: Sequence, disk: Executor
    ) -> None:
        self.publisher = Publisher(pack, connection, outbox, disk)
        self._outbox = outbox
        self._sequence = sequence
        self._disk = disk
        self._ration = Ration() if connection.settings.metered else None
        self._noticed_s = -math.inf

    def send(self, report: Report, final: bool = False) -> None:
        if selected := self._ration.select(report, final) if self._ration else report:
            self.publisher.send(self._sequence.number(selected))

    def refusal(self) -> Verdict:
        problem = self.publisher.refusals.problem
        return Verdict("publish_refused", bool(problem), f"Messages are kept for later: {problem}.")

    async def flush(self) -> list[Verdict]:
        await on_disk(self._disk, self._outbox.flush)
        if self._sequence.is_running_out():
            await on_disk(self._disk, self._sequence.claim, self._sequence.wanted())
        # Said once the broker is back, or the notices would crowd the outbox themselves.
        if not self.publisher.connected:
            return []
        verdicts = []
        dropped = await on_disk(self._disk, self._outbox.take_dropped)
        if dropped := dropped + self.publisher.take_dropped():
            text = f"The outbox was full and dropped {dropped.total()} messages."
            verdicts.append(Verdict("outbox_dropped", "once", text, dict(dropped)))
        if time.monotonic() - self._noticed_s >= _SET_ASIDE_NOTICE_S and (
            set_aside := self.publisher.take_set_aside()
        ):
            self._noticed_s = time.monotonic()
            text = (
                f"{set_aside.total()} messages were set aside, since the broker cannot take them. "
                "Check its size limit and access list, and mqtt.max_message_kb."
            )
            verdicts.append(Verdict("message_set_aside", "once", text, dict(set_aside)))
        return verdicts

    def close(self) -> None:
        """After the last report, and after the publisher has closed."""
        in_background(self._disk, self._outbox.close)
        in_background(self._disk, self._sequence.release)
