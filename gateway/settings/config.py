"""The configuration: a profile, overridden by the TOML file, overridden by `BMS_` variables."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from gateway import log
from gateway.errors import InputError, suggest
from gateway.settings import bundled_files
from gateway.settings.documents import Section, as_list, fold_keys, read_toml, validate
from gateway.settings.pack import Pack
from gateway.settings.topics import Broker, Topics, as_shunt

FORMAT_VERSION = 1
_LONGEST_VENUS_STEP_S = 20
_FORBIDDEN_IN_LEVEL = re.compile(r"[/+#\x00-\x1f\x7f-\x9f\ufdd0-\ufdef\ufffe\uffff]|^\$")


def _topic_level(name: str) -> str:
    if not 0 < len(name) <= 64 or _FORBIDDEN_IN_LEVEL.search(name):
        raise ValueError(
            f"{name!r} cannot be a level of an MQTT topic. "
            "Use 1 to 64 characters, without / + # or control characters, not starting with $"
        )
    return name


def _topic_prefix(prefix: str) -> str:
    return "/".join(map(_topic_level, prefix.split("/")))


def _broker_url(url: str) -> str:
    # The URL is never echoed, in case it holds a password.
    if "@" in url:
        raise ValueError("keep the login out of the URL: use username and password_file")
    try:
        parts = urlsplit(url)
        is_sound = parts.scheme in ("mqtt", "mqtts") and parts.hostname and parts.port != 0
    except ValueError:
        is_sound = False
    if not is_sound:
        raise ValueError("write the broker as mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS")
    return url


def _page_url(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise ValueError("write the page's address as http://HOST:PORT/")
    return url


class Mqtt(Broker):
    url: Annotated[str, AfterValidator(_broker_url)] = "mqtt://localhost:1883"
    topic_prefix: Annotated[str, AfterValidator(_topic_prefix)] = "bms"
    client_id: str | None = None
    protocol: Annotated[Literal["auto", "3.1.1", "5"], BeforeValidator(str)] = "auto"
    timeout_s: float = Field(default=10.0, ge=1, le=600)
    max_message_kb: float = Field(default=128.0, ge=1, le=256_000)
    backlog_rate_hz: float = Field(default=80.0, ge=0.1)
    metered: bool = False
    venus: bool = False
    home_assistant: bool = False
    home_assistant_interval_s: float = Field(default=60.0, ge=0)
    home_assistant_prefix: Annotated[str, AfterValidator(_topic_prefix)] = "homeassistant"

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if (self.ca_file or self.cert_file) and not self.url.lower().startswith("mqtts:"):
            raise ValueError("certificates are given but the url is not mqtts://. Change it")
        if (self.password or self.password_file) and not self.username:
            raise ValueError("a password needs a username. Add it")
        if self.venus and self.metered:
            raise ValueError("venus needs a message every few seconds. Switch metered off")
        return self


class Web(Section):
    enabled: bool = True
    host: str = "127.0.0.1"
    port: int = Field(default=8471, ge=0, le=65535)
    token_file: Path | None = None
    public_url: Annotated[str, AfterValidator(_page_url)] | None = None


class Storage(Section):
    state_dir: Path | None = None
    checkpoint_s: float = Field(default=600.0, ge=1)
    outbox_flush_s: float = Field(default=60.0, ge=0.1)
    outbox_mb: float = Field(default=100.0, ge=0.1)


def _lower_case(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


class Log(Section):
    level: Annotated[log.Level, BeforeValidator(_lower_case)] = "info"
    format: Annotated[log.Format, BeforeValidator(_lower_case)] = "text"


class Bus(Section):
    interface: str = "socketcan"
    channel: str | int | None = None
    listen_only: bool | None = None
    options: dict[str, str | int | float | bool] = Field(default_factory=dict)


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
    web: Web = Field(default_factory=Web)
    storage: Storage = Field(default_factory=Storage)
    log: Log = Field(default_factory=Log)
    buses: dict[str, Bus] = Field(default_factory=lambda: {"can0": Bus()}, min_length=1)
    packs: dict[Annotated[str, AfterValidator(_topic_level)], Pack] = Field(min_length=1)
    banks: dict[Annotated[str, AfterValidator(_topic_level)], Bank] = Field(default_factory=dict)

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


def merge(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Keys match whatever their case, since environment variables have none to speak of."""
    merged = dict(base)
    spelling = {key.lower().replace("-", "_"): key for key in base}
    for key, value in overrides.items():
        known = spelling.get(key.lower().replace("-", "_"), key)
        both_tables = isinstance(value, Mapping) and isinstance(merged.get(known), Mapping)
        merged[known] = merge(merged[known], value) if both_tables else value
    return merged


def load_settings(
    config: Path | None = None,
    profile: str | None = None,
    pack_overrides: Mapping[str, Any] | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Settings:
    """From a file, or for one pack named after a profile. The overrides are the command line's."""
    if config is not None:
        return build_settings(
            read_toml(config, FORMAT_VERSION), config.parent, config, pack_overrides, overrides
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
    if isinstance(merged.get("packs"), Mapping):
        merged["packs"] = {
            name: merge(_complete(fold_keys(pack), folder, source), pack_overrides or {})
            if isinstance(pack, Mapping)
            else pack
            for name, pack in merged["packs"].items()
        }
    settings = validate(Settings, merged, source)
    brokers = (table.broker for _, table in settings.topic_tables() if table.broker)
    for section in (settings.mqtt, settings.web, settings.storage, *brokers):
        for key, value in section:
            if isinstance(value, Path):
                setattr(section, key, folder / value.expanduser())
    return settings


def _variables() -> dict[str, Any]:
    """pydantic-settings takes 50 ms to load, which is spared where it has nothing to read."""
    if not any(name.upper().startswith("BMS_") for name in os.environ):
        return {}
    from gateway.settings.environment import read_variables

    return read_variables()


def _complete(pack: dict[str, Any], folder: Path, source: object) -> dict[str, Any]:
    """Lay the pack over its profile, and find its files beside the config or built in."""
    if isinstance(name := pack.get("profile"), str):
        profiles = bundled_files.by_name(bundled_files.PROFILES)
        if name.lower() not in profiles:
            raise InputError(f"{source}: no profile '{name}'. {suggest(name, profiles)}")
        base = read_toml(profiles[name.lower()], FORMAT_VERSION)
        del base["format_version"]
        if "cell" in pack:
            base.pop("any_chemistry", None)
        pack = merge(base, pack)

    def locate(file: Any) -> Any:
        if not isinstance(file, str):
            return file
        beside, built_in = folder / Path(file).expanduser(), bundled_files.DBCS / file
        return str(built_in if built_in.is_file() and not beside.exists() else beside)

    if "dbc" in pack:
        pack["dbc"] = [locate(file) for file in as_list(pack["dbc"])]
    if isinstance(cell := pack.get("cell"), str) and (
        (folder / cell).is_file() or cell.lower().endswith(".toml")
    ):
        pack["cell"] = str((folder / Path(cell).expanduser()).absolute())
    return pack
