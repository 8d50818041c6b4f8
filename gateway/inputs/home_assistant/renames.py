"""Entities as the config names them, and as Home Assistant names them now."""

from collections.abc import Collection, Mapping

from gateway.inputs.home_assistant.client import Client


async def follow_renames(
    client: Client, entities: Collection[str], registered: Mapping[str, str]
) -> tuple[dict[str, str], dict[str, str]]:
    """Each entity's present ID, and its key in the registry, which stays when it is renamed.

    `registered` has those keys as they were last known. All are by the config's IDs.
    """
    entries = await client.ask("config/entity_registry/list")
    keys = {entry["entity_id"]: entry["id"] for entry in entries}
    by_key = {key: entity for entity, key in keys.items()}
    present = {entity: by_key.get(registered.get(entity), entity) for entity in entities}
    return present, {entity: keys[now] for entity, now in present.items() if now in keys}
