"""A backlog through a broker that refuses it, then limits its rate: python -m benchmarks.refusals

The settings are the defaults. MQTT 3.1.1 cannot refuse, so there only the rate is limited.
"""

import asyncio
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.tables import print_table
from gateway.app.log import configure as configure_log
from tests.support.refusing import drain

MESSAGES = 2000
PATIENCE_S = 900

if __name__ == "__main__":
    configure_log("error")
    rows = []
    for protocol in ("5", "3.1.1"):
        for limit_hz in (100, 30):
            with tempfile.TemporaryDirectory() as work:
                began_s = time.monotonic()
                run = drain(Path(work), MESSAGES, limit_hz, PATIENCE_S, protocol=protocol)
                row = {"MQTT": protocol, "limit a second": limit_hz} | asyncio.run(run)
                rows.append(row | {"seconds": round(time.monotonic() - began_s)})
    print_table(f"{MESSAGES} messages", tuple(rows[0]), [tuple(row.values()) for row in rows])
    sys.exit(any(row["missing"] or row["left in the outbox"] for row in rows))
