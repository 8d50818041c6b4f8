"""A config being written, with its comments and its doubts."""

import re
import textwrap
from typing import Any

from gateway.inputs.config.documents import toml_value


def table_name(*parts: str) -> str:
    return ".".join(
        part if re.fullmatch(r"[\w-]+", part, re.ASCII) else toml_value(part) for part in parts
    )


class Document:
    """Takes keys, comments and doubts by table, and returns TOML text."""

    def __init__(self) -> None:
        self.summary: list[str] = []
        self.doubts: list[str] = []
        self.lacks: str | None = None
        """Why the config cannot be used as it stands, and the remedy."""
        self._tables: dict[str, list[str]] = {"": []}

    def comment(self, table: str, text: str) -> None:
        self._tables.setdefault(table, []).extend(f"# {line}" for line in textwrap.wrap(text, 96))

    def doubt(self, table: str, text: str) -> None:
        self.doubts.append(text)
        self.comment(table, f"CHECK: {text}")

    def set(self, table: str, key: str, value: Any) -> None:
        text = toml_value(value)
        text = re.sub(
            r"\b(polynomial|initial|final_xor) = (\d+)",
            lambda m: f"{m[1]} = {int(m[2]):#04x}",
            text,
        )
        self._tables.setdefault(table, []).append(
            f"{key} = {f'{value:#010x}' if key == 'id_mask' else text}"
        )

    def text(self) -> str:
        blocks = (
            "\n".join([f"[{name}]"] * bool(name) + lines) for name, lines in self._tables.items()
        )
        return "\n\n".join(blocks) + "\n"
