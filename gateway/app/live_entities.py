"""Home Assistant's entities in the daemon: their renaming is remembered, and their gaps filled."""

from collections.abc import Sequence
from functools import partial

from gateway.app.catch_up import CatchUp
from gateway.app.live_pack import LivePack, Shared
from gateway.inputs.home_assistant.live import LiveEntities
from gateway.inputs.mqtt.inbox import Inbox
from gateway.outputs.disk import in_background
from gateway.store.records import EntityKeys
from gateway.store.shelf import Shelf


class FollowedEntities:
    def __init__(self, source: Inbox, packs: Sequence[LivePack], shared: Shared) -> None:
        assert isinstance(source, LiveEntities)
        settings, _, store, disk, _ = shared
        self._source = source
        self._disk = disk
        self._shelves: list[tuple[Shelf, list[str]]] = []
        for pack in packs:
            config = settings.packs[pack.name]
            if not (store and config.entities and settings.home_assistant):
                continue
            entities = pack.decoders[-1].entities
            shelf = disk.submit(Shelf, store, pack.name).result()
            self._shelves.append((shelf, entities))
            if known := disk.submit(shelf.record, EntityKeys).result():
                source.registered = {**source.registered, **known.registered}
            # The recorder has only a part of a pack that has other sources too.
            history_s = 86_400.0 * settings.home_assistant.history_days
            if config.has_only_entities and history_s:
                folder = store.path.parent
                pack.catch_up = CatchUp(pack.name, config, entities, source, folder, history_s)
        self._saved = source.registered

    def save(self) -> None:
        """The entities' keys in the registry, if they are new."""
        registered = self._source.registered
        for shelf, entities in self._shelves if registered != self._saved else ():
            keys = EntityKeys({each: registered[each] for each in entities if each in registered})
            in_background(self._disk, partial(shelf.write_record, keys))
        self._saved = registered
