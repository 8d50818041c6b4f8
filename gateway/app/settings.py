"""The configuration: a profile, overridden by the TOML file, overridden by `BMS_` variables."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from gateway.app import log
from gateway.app.log import Level
from gateway.core.errors import InputError, suggest
from gateway.core.values.section import AnyCase, Section, fold_keys
from gateway.inputs.config.bus import Bus
from gateway.inputs.config.documents import CONFIG_VERSION, read_toml, validate
from gateway.inputs.config.home_assistant import HomeAssistant
from gateway.inputs.config.pack import Pack
from gateway.inputs.config.profiles import completed, merge
from gateway.inputs.config.topics import Topics, as_shunt
from gateway.outputs.config import Mqtt, Web, topic_level

_LONGEST_VENUS_STEP_S = 20


class Storage(Section):
    state_dir: Path | None = None
    checkpoint_s: float = Field(default=600.0, ge=1)
    outbox_flush_s: float = Field(default=60.0, ge=0.1)
    outbox_mb: float = Field(default=100.0, ge=0.1)


class Log(Section):
    level: Annotated[Level, AnyCase] = "info"
    format: Annotated[log.Format, AnyCase] = "text"


class Bank(Section):
    packs: list[str] = Field(min_length=2)
    shunt: Annotated[Topics, BeforeValidator(as_shunt)] | None = None

    @model_validator(mode="after")
    def _shunt_has_a_current(self) -> Self:
        if self.shunt and not (self.shunt.current or self.shunt.power):
            raise ValueError("its shunt gives no current. Add current or power")
        return self


class Settings(Section):
    format_version: Literal[1] = 1
    mqtt: Mqtt = Field(default_factory=Mqtt)
    home_assistant: HomeAssistant | None = None
    web: Web = Field(default_factory=Web)
    storage: Storage = Field(default_factory=Storage)
    log: Log = Field(default_factory=Log)
    buses: dict[str, Bus] = Field(default_factory=lambda: {"can0": Bus()}, min_length=1)
    packs: dict[Annotated[str, AfterValidator(topic_level)], Pack] = Field(min_length=1)
    banks: dict[Annotated[str, AfterValidator(topic_level)], Bank] = Field(default_factory=dict)

    @property
    def shortest_step_s(self) -> float:
        return min(pack.estimator.step_s for pack in self.packs.values())

    @property
    def outbox_share_bytes(self) -> int:
        return int(self.storage.outbox_mb * 2**20 / (len(self.packs) + len(self.banks)))

    @model_validator(mode="after")
    def _buses_exist(self) -> Self:
        for name, pack in self.packs.items():
            for bus in [*pack.buses, *(m.bus for m in pack.messages.values() if m.bus)]:
                if bus not in self.buses:
                    raise ValueError(f"packs.{name}: no [buses.{bus}]. {suggest(bus, self.buses)}")
        return self

    @model_validator(mode="after")
    def _entities_can_be_reached(self) -> Self:
        for name, pack in self.packs.items():
            if pack.entities and not self.home_assistant:
                raise ValueError(f"packs.{name}.entities: add [home_assistant] with its url")
        return self

    @model_validator(mode="after")
    def _banks_are_of_packs(self) -> Self:
        for name, bank in self.banks.items():
            if name in self.packs:
                raise ValueError(f"banks.{name}: a pack has that name, and its topics. Rename one")
            for pack in bank.packs:
                if pack not in self.packs:
                    raise ValueError(f"banks.{name}: no pack '{pack}'. {suggest(pack, self.packs)}")
                if bank.packs.count(pack) > 1:
                    raise ValueError(f"banks.{name}: '{pack}' would count twice. Name it once")
        return self

    @model_validator(mode="after")
    def _packs_without_a_current_share_the_shunt(self) -> Self:
        for bank in self.banks.values():
            packs = [self.packs[name] for name in bank.packs]
            sizes_ah = [(pack.capacity_ah or 1.0) * pack.parallel for pack in packs]
            for pack, size_ah in zip(packs, sizes_ah, strict=True):
                if bank.shunt and not pack.has_current:
                    pack.topics.append(bank.shunt.shared(size_ah / sum(sizes_ah)))
        return self

    @model_validator(mode="after")
    def _venus_is_served_in_time(self) -> Self:
        for name, pack in self.packs.items():
            if self.mqtt.venus and pack.estimator.step_s > _LONGEST_VENUS_STEP_S:
                raise ValueError(
                    f"packs.{name}: Venus OS's driver gives up after a minute without a message. "
                    f"Set estimator.step_s to {_LONGEST_VENUS_STEP_S} or less"
                )
        return self

    @model_validator(mode="after")
    def _topics_are_of_others(self) -> Self:
        own = tuple(f"{self.mqtt.topic_prefix}/{name}/" for name in (*self.packs, *self.banks))
        for key, table in self.topic_tables():
            self.broker_of(table)
            if address := next((a for a in table.addresses() if a.startswith(own)), None):
                raise ValueError(
                    f"{key}: {address} is among this gateway's own topics, which it never reads. "
                    "If it is another program's, change mqtt.topic_prefix"
                )
        return self

    def topic_tables(self) -> list[tuple[str, Topics]]:
        """Each with its key in the config."""
        shunts = [(f"banks.{name}.shunt", b.shunt) for name, b in self.banks.items() if b.shunt]
        return shunts + [
            (f"packs.{name}.topics", table)
            for name, pack in self.packs.items()
            for table in pack.topics
            if not table.is_shared
        ]

    def broker_of(self, table: Topics) -> Mqtt:
        return validate(Mqtt, dict(table.broker), "topics.broker") if table.broker else self.mqtt


def mqtt_settings(url: str) -> Mqtt:
    """With no config: that broker, and what the `BMS_MQTT__` variables say."""
    return validate(Mqtt, merge(_variables().get("mqtt", {}), {"url": url}), "--broker")


def home_assistant_settings(url: str, token_file: Path | None) -> HomeAssistant:
    """With no config: that address, and what the `BMS_HOME_ASSISTANT__` variables say."""
    given = {"url": url} | ({"token_file": token_file} if token_file else {})
    table = merge(_variables().get("home_assistant", {}), given)
    return validate(HomeAssistant, table, "--home-assistant")


def load_settings(
    config: Path | None = None,
    profile: str | None = None,
    pack_overrides: Mapping[str, Any] | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Settings:
    """From a file, or for one pack named after a profile. The overrides are the command line's."""
    if config is not None:
        return build_settings(
            read_toml(config, CONFIG_VERSION), config.parent, config, pack_overrides, overrides
        )
    if profile is None:
        raise InputError("give either --config FILE or --profile NAME.")
    data = {"packs": {profile.lower(): {"profile": profile}}}
    return build_settings(data, Path(), f"--profile {profile}", pack_overrides, overrides)


def build_settings(
    data: Mapping[str, Any],
    folder: Path,
    source: object,
    pack_overrides: Mapping[str, Any] | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Settings:
    if environment := _variables():
        source = f"{source} (with BMS_ variables)"
    merged = merge(merge(data, environment), overrides or {})
    if "home_assistant" not in {*data, *(overrides or {})} and "url" not in environment.get(
        "home_assistant", {}
    ):
        merged.pop("home_assistant", None)  # A token alone in the environment asks for nothing.
    if isinstance(merged.get("packs"), Mapping):
        merged["packs"] = {
            name: merge(completed(fold_keys(pack), folder, source), pack_overrides or {})
            if isinstance(pack, Mapping)
            else pack
            for name, pack in merged["packs"].items()
        }
    settings = validate(Settings, merged, source)
    brokers = (table.broker for _, table in settings.topic_tables() if table.broker)
    for section in (
        settings.mqtt,
        settings.web,
        settings.storage,
        settings.home_assistant,
        *brokers,
    ):
        for key, value in section or ():
            if isinstance(value, Path):
                setattr(section, key, folder / value.expanduser())
    return settings


def _variables() -> dict[str, Any]:
    """pydantic-settings takes 50 ms to load, which is spared where it has nothing to read."""
    if not any(name.upper().startswith("BMS_") for name in os.environ):
        return {}
    from gateway.app.environment import read_variables

    return read_variables()
