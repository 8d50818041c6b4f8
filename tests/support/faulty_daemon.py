"""`tests.support.fed_daemon`, in which one method raises for pack `p` while a file exists.

FAULTY names the method. The file is `fault`, beside the config, and holds how often to raise.
With STALLS set, the method instead waits until the file is gone.
"""

import os
import pkgutil
import sys
import threading
import time
from pathlib import Path

from tests.support.fed_daemon import feed, main

owner_name, _, method_name = os.environ["FAULTY"].rpartition(".")
owner, trigger = pkgutil.resolve_name(owner_name), Path(sys.argv[-1]).with_name("fault")
method, construct = getattr(owner, method_name), owner.__init__


def marked(self, first, *arguments):
    self.is_faulty = getattr(first, "name", first) == "p"
    construct(self, first, *arguments)


def faulty(self, *arguments, **options):
    while "STALLS" in os.environ and trigger.exists():
        time.sleep(0.05)
    if self.is_faulty and trigger.exists() and (times := int(trigger.read_text() or 0)):
        trigger.write_text(str(times - 1))
        raise ZeroDivisionError("planted")
    return method(self, *arguments, **options)


if "STALLS" in os.environ:
    pkgutil.resolve_name("gateway.app.daemon")._STALLED_S = 0.5
owner.__init__ = marked
setattr(owner, method_name, faulty)
if __name__ == "__main__":
    threading.Thread(target=feed, daemon=True).start()
    main()
