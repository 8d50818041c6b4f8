"""The `[home_assistant]` table. docs/configuration.md describes every key."""

from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, SecretStr

from gateway.core.values.section import Section


def _url(url: str) -> str:
    # The URL is never echoed, in case it holds a secret.
    try:
        parts = urlsplit(url)
        is_sound = parts.scheme in ("http", "https", "ws", "wss") and parts.port != 0
    except ValueError:
        is_sound = False
    if not (is_sound and parts.hostname) or "@" in url or parts.query:
        raise ValueError("write it as http://HOST:8123, and give the token in token_file")
    return url


class HomeAssistant(Section):
    url: Annotated[str, AfterValidator(_url)]
    token: SecretStr | None = None
    token_file: Path | None = None
    ca_file: Path | None = None
    history_days: int = Field(default=60, ge=0, le=365)

    @property
    def socket_url(self) -> str:
        """An address that begins with ws is the socket's own, as the Supervisor's is."""
        parts = urlsplit(self.url)
        return (
            self.url
            if parts.scheme.startswith("ws")
            else f"{parts.scheme}://{parts.netloc}/api/websocket"
        )
