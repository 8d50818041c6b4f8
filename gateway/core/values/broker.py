"""How to reach an MQTT broker, be it to read from or to publish to."""

from pathlib import Path
from urllib.parse import urlsplit

from pydantic import SecretStr

from gateway.core.values.section import Section

DEFAULT_URL = "mqtt://localhost:1883"
DEFAULT_PREFIX = "bms"


def without_secrets(url: str) -> str:
    """A broker's scheme, host and port alone. Any other part of its URL may hold a password."""
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}" if parts.netloc else url


class Broker(Section):
    """The keys of `[mqtt]` that say how to reach one."""

    url: str
    username: str | None = None
    password: SecretStr | None = None
    password_file: Path | None = None
    ca_file: Path | None = None
    server_cert_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
