"""`BMS_` environment variables as nested tables, which are validated once merged with the file."""

import json
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pydantic.fields import FieldInfo
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict, SettingsError

from gateway.core.errors import InputError, suggest

# Values here stay text until validation, so that a password may look like a number.
_FLAT_TABLES = ("mqtt", "home_assistant", "web", "storage", "log")


class _Tables(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="bms_", env_nested_delimiter="__")

    mqtt: dict[str, object]
    home_assistant: dict[str, object]
    web: dict[str, object]
    storage: dict[str, object]
    log: dict[str, object]
    buses: dict[str, object]
    packs: dict[str, object]
    banks: dict[str, object]


class _TypedSource(EnvSettingsSource):
    """pydantic-settings finds, nests and decodes the variables, but the types are ours to choose.

    Each nested value is handed to it as JSON, which leaves it nothing to guess.
    """

    def next_field(self, *_: Any, **__: Any) -> None:
        """No nested key has a declared type, so that every value is decoded."""

    def explode_env_vars(
        self, field_name: str, field: FieldInfo, env_vars: Mapping[str, str | None]
    ) -> dict[str, Any]:
        # A deeper name comes later, and so overrides a key of a table that is given whole.
        names = sorted(env_vars, key=lambda name: name.count("__"))
        typed = {
            name: json.dumps(_typed(env_vars[name] or "", field_name))
            for name in names
            if name.startswith(f"bms_{field_name}__")
        }
        return super().explode_env_vars(field_name, field, typed)


def read_variables() -> dict[str, Any]:
    """`BMS_MQTT__URL=x` gives `{"mqtt": {"url": "x"}}`. A list or a whole table is JSON."""
    source = _TypedSource(_Tables)
    known = _Tables.model_fields
    for name in source.env_vars:
        if (found := re.match(r"bms_(.*?)__", name)) and found[1] not in known:
            raise InputError(f"{name.upper()}: unknown table. {suggest(found[1], known)}")
    with suppress(SettingsError):
        tables = source()
        if all(isinstance(table, dict) for table in tables.values()):
            return tables
    whole = ", ".join(f"BMS_{name.upper()}" for name in known if f"bms_{name}" in source.env_vars)
    raise InputError(f"{whole}: not a JSON table. Write variables like BMS_MQTT__URL.")


def _typed(text: str, table: str) -> Any:
    if table in _FLAT_TABLES:
        return text
    with suppress(ValueError):
        return json.loads(text)
    folded = text.strip().lower()
    if table == "buses" and folded in ("true", "false"):
        # Nothing validates a driver's options, and any text would pass for true.
        return folded == "true"
    if re.fullmatch(r"[+-]?0x[\da-f]+", folded):
        return int(folded, 16)
    if re.fullmatch(r"\[[\da-fx,\s]+\]", folded):
        with suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(f"numbers = {folded}")["numbers"]
    return text
