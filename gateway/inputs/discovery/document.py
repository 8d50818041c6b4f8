"""A config being written, with its comments and its doubts."""

import textwrap
from collections.abc import Mapping
from typing import Any

import tomlkit
from tomlkit.items import Integer, Item, Trivia

TableName = tuple[str, ...]
_HEX_DIGITS = {"polynomial": 2, "initial": 2, "final_xor": 2, "id_mask": 8}


def inline(value: Any, key: str = "") -> Item:
    """On one line. Masks and a CRC's parameters are in hex, as datasheets give them."""
    if isinstance(value, Mapping):
        table = tomlkit.inline_table()
        table.update({name: inline(each, name) for name, each in value.items()})
        return table
    if key in _HEX_DIGITS:
        return Integer(value, Trivia(), f"0x{value:0{_HEX_DIGITS[key]}x}")
    item: Item = tomlkit.item(value)
    return item


class Document:
    """Takes keys, comments and doubts by table, and returns TOML text."""

    def __init__(self) -> None:
        self.summary: list[str] = []
        self.doubts: list[str] = []
        self.bank: list[str] = []
        """The packs that may be in parallel."""
        self.guesses: set[TableName] = set()
        """The keys, each after its table, that only the owner can settle."""
        self.lacks: str | None = None
        """Why the config cannot be used as it stands, and the remedy."""
        self._tables: dict[TableName, tomlkit.TOMLDocument] = {(): tomlkit.document()}

    def comment(self, table: TableName, text: str) -> None:
        printable = "".join(each if each.isprintable() else " " for each in text)
        for line in textwrap.wrap(printable, 96):
            self._table(table).add(tomlkit.comment(line))

    def doubt(self, table: TableName, text: str) -> None:
        self.doubts.append(text)
        self.comment(table, f"CHECK: {text}")

    def offer(self, table: TableName, doubt: str, *lines: str) -> None:
        """The lines are written as comments."""
        self.doubt(table, doubt)
        for line in lines:
            self._table(table).add(tomlkit.comment(line))

    @property
    def packs(self) -> list[TableName]:
        return [name for name in self._tables if name[:1] == ("packs",) and len(name) == 2]

    def set(self, table: TableName, key: str, value: Any) -> None:
        self._table(table)[key] = inline(value, key)

    def text(self) -> str:
        return "\n".join(
            (f"[{tomlkit.key(name).as_string()}]\n" if name else "") + tomlkit.dumps(table)
            for name, table in self._tables.items()
        )

    def _table(self, name: TableName) -> tomlkit.TOMLDocument:
        return self._tables.setdefault(name, tomlkit.document())
