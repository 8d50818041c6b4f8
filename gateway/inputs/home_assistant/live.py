"""A subscription to some of Home Assistant's entities. Their states come out as messages."""

import asyncio
import logging
import math
import time
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

from gateway.core.values.timing import QUIET_LOAD_S
from gateway.inputs.config.topics import HOME_ASSISTANT, UNIT_SUFFIX
from gateway.inputs.home_assistant.client import (
    Client,
    Login,
    RefusedError,
    TokenError,
    UnreachableError,
    connected,
)
from gateway.inputs.home_assistant.renames import follow_renames
from gateway.inputs.mqtt.inbox import POLL_S, Inbox

log = logging.getLogger(__name__)

_ASKED_EVERY_S = 30.0
_REFUSED_WAIT_S = 300.0  # Home Assistant may ban an address for its failed logins.
REPORTS = (
    "[{% for each in expand(entities) %}"
    "['{{ each.entity_id }}', {{ as_timestamp(each.last_reported) }}],"
    "{% endfor %}]"
)
"""A template, which gives each entity with the time when it was last reported."""


class LiveEntities(Inbox):
    """Messages go by the config's IDs, whatever the entities are renamed to."""

    holds = "entities"

    def __init__(self, login: Login, groups: Collection[Collection[str]]) -> None:
        """Each group is the entities of one battery."""
        super().__init__(login.address, HOME_ASSISTANT)
        self.login = login
        self.registered: Mapping[str, str] = {}
        """Each entity's key in the registry. Give those of an earlier run before the start."""
        self.present: Mapping[str, str] = {}
        """Each entity's ID now."""
        self._groups = groups
        self._states: dict[str, str] = {}
        self._asked_s = -math.inf
        self._is_asking = False

    def ask_for_every_value(self) -> None:
        self._is_asking |= time.monotonic() - self._asked_s >= _ASKED_EVERY_S

    def _read(self) -> None:
        try:
            asyncio.run(self._listen())
        except UnreachableError as error:
            self.problem = str(error)
            if isinstance(error, TokenError):
                self._stopping.wait(_REFUSED_WAIT_S)
        except (LookupError, TypeError, AttributeError) as error:
            self.problem = f"it does not answer as Home Assistant does ({error!r})"

    async def _listen(self) -> None:
        async with connected(self.login) as client:
            registry = await client.subscribe(
                "subscribe_events", event_type="entity_registry_updated"
            )
            states = await self._subscribe(client)
            reports = None
            while not self._stopping.is_set():
                number, news = await client.next_event(POLL_S)
                if number == states:
                    self._take(news)
                elif number == registry and self._concerns_us(news["data"]):
                    await client.ask("unsubscribe_events", subscription=states)
                    states = await self._subscribe(client)
                elif number == reports:
                    await client.ask("unsubscribe_events", subscription=reports)
                    reports = None
                    self._take_reports(dict(news.get("result") or ()))
                if self._is_asking and reports is None:
                    reports = await self._ask_for_reports(client)

    async def _subscribe(self, client: Client) -> int:
        entities = {entity for group in self._groups for entity in group}
        present, registered = await follow_renames(client, entities, self.registered)
        for entity in (e for e in entities if present[e] != self.present.get(e, e)):
            log.info("an entity was renamed", extra={"entity": entity, "now": present[entity]})
        self.present = present
        self.registered = {**self.registered, **registered}
        return await client.subscribe("subscribe_entities", entity_ids=[*present.values()])

    def _concerns_us(self, change: Mapping[str, Any]) -> bool:
        named = change.get("old_entity_id") or (
            change["action"] == "create" and change["entity_id"]
        )
        return named in self.present.values()

    def _take(self, news: Mapping[str, Any]) -> None:
        """Whole states come under `a`, changes under `c`, and removed entities under `r`."""
        self.problem = None
        self.opened.set()
        added = news.get("a", {})
        changed = {entity: change.get("+", {}) for entity, change in news.get("c", {}).items()}
        states = added | changed | {entity: {"s": "unavailable"} for entity in news.get("r", ())}
        for group in self._groups:
            own = {e: states[self.present[e]] for e in group if self.present[e] in states}
            # A state that was found at the start is news only if its source has lately been heard.
            newest_s = max(
                (each.get("lu", each.get("lc", math.inf)) for each in own.values()), default=0
            )
            is_old = time.time() - newest_s > QUIET_LOAD_S
            for entity, state in own.items():
                if unit := state.get("a", {}).get("unit_of_measurement"):
                    self._put(f"{entity}{UNIT_SUFFIX}", str(unit).encode(), is_retained=True)
                if "s" in state:
                    self._states[entity] = state["s"]
                    self._put(entity, state["s"].encode(), is_old)

    async def _ask_for_reports(self, client: Client) -> int | None:
        """A value that is reported again raises no event. It only moves `last_reported`."""
        self._is_asking = False
        self._asked_s = time.monotonic()
        variables = {"entities": [*self.present.values()]}
        with suppress(RefusedError):
            return await client.subscribe("render_template", template=REPORTS, variables=variables)
        return None

    def _take_reports(self, reported_s: Mapping[str, float]) -> None:
        for entity, state in self._states.items():
            if time.time() - reported_s.get(self.present[entity], -math.inf) < 2 * _ASKED_EVERY_S:
                self._put(entity, state.encode(), is_retained=False)
