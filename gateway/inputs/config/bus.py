"""A `[buses.NAME]` table. docs/configuration.md describes every key."""

from pydantic import Field

from gateway.core.values.section import Section


class Bus(Section):
    interface: str = "socketcan"
    channel: str | int | None = None
    listen_only: bool | None = None
    options: dict[str, str | int | float | bool] = Field(default_factory=dict)
