"""The config's `[mqtt]` and `[web]` tables. docs/configuration.md describes every key."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, IPvAnyAddress, model_validator

from gateway.core.values.broker import DEFAULT_PREFIX, DEFAULT_URL, Broker
from gateway.core.values.section import Section

_FORBIDDEN_IN_LEVEL = re.compile(r"[/+#\x00-\x1f\x7f-\x9f\ufdd0-\ufdef\ufffe\uffff]|^\$")


def topic_level(name: str) -> str:
    if not 0 < len(name) <= 64 or _FORBIDDEN_IN_LEVEL.search(name):
        raise ValueError(
            f"{name!r} cannot be a level of an MQTT topic. "
            "Use 1 to 64 characters, without / + # or control characters, not starting with $"
        )
    return name


def _topic_prefix(prefix: str) -> str:
    return "/".join(map(topic_level, prefix.split("/")))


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
    url: Annotated[str, AfterValidator(_broker_url)] = DEFAULT_URL
    topic_prefix: Annotated[str, AfterValidator(_topic_prefix)] = DEFAULT_PREFIX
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
        if (
            self.ca_file or self.server_cert_file or self.cert_file
        ) and not self.url.lower().startswith("mqtts:"):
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
    only_from: IPvAnyAddress | None = None
    public_url: Annotated[str, AfterValidator(_page_url)] | None = None
