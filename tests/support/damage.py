"""Changed bytes in a state file, and what the store makes of each."""

import shutil
from contextlib import closing

from gateway.core.errors import InputError
from gateway.core.values.outbox import Message
from gateway.store.outbox import Outbox
from gateway.store.shelf import Changes, Shelf
from gateway.store.store import FILE_NAME, Store

PAGE_BYTES = 4096


def _use(store, text):
    Shelf(store, "p").write(Changes(checkpoint=text), "identity")
    outbox = Outbox("p", store, 10**6)
    outbox.put([Message("events", 1, text)])
    outbox.set_aside(Message("cells", 1, text))
    outbox.close()


def sound_file(folder):
    with closing(Store(folder)) as store:
        _use(store, b"before")
    return (folder / FILE_NAME).read_bytes()


def outcome(folder, sound, offset, value):
    """`kept` or `set aside` if the store saves again and the next start reads that back."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    (folder / FILE_NAME).write_bytes(sound[:offset] + bytes([value]) + sound[offset + 1 :])
    try:
        with closing(Store(folder)) as store:
            _use(store, b"after")
        with closing(Store(folder)) as again:
            saved = Shelf(again, "p").checkpoints().get("identity")
            queued = Outbox("p", again, 10**6).oldest(9).messages
    except InputError:
        return "refused"
    if store.problem or again.set_aside or saved != b"after" or queued[-1].payload != b"after":
        return "failed"
    return "set aside" if store.set_aside else "kept"
