"""Loading bus databases (DBC, SYM, KCD, ARXML), flaws and all, and finding signals by pattern."""

import logging
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from itertools import chain, islice
from pathlib import Path

import cantools
from cantools.database.can import Database, Message, Signal
from cantools.database.errors import Error

from gateway.core.errors import InputError, suggest
from gateway.inputs.files import read_text

MAX_DBC_MB = 20
MAX_SIGNALS = 40_000
MAX_NAMED_VALUES = 300_000
# The parser needs about a hundred times a text's size in memory, so it gets no more at once.
_MOST_PARSED_CHARACTERS = 2**21
_LONGEST_LINE = 2**16
_MESSAGES_A_PART = 50
_OTHER_FORMATS = {
    "sym": re.compile(r"^\s*FormatVersion\s*=", re.MULTILINE),
    "kcd": re.compile(r"<NetworkDefinition\b"),
    "arxml": re.compile(r"<AUTOSAR\b"),
}
_MESSAGE = re.compile(r"BO_\s+(\d+)\s")
_SIGNAL = re.compile(r"SG_\s+(\w+)")
_ABOUT_SIGNAL = re.compile(r"(?:VAL_|SIG_VALTYPE_|SG_MUL_VAL_)\s+(\d+)\s+(\w+).*;$")
_CYCLE_TIME = re.compile(r'BA_\s+"GenMsgCycleTime"\s+BO_\s+(\d+)\s+\d+\s*;$')
_DEFAULT_CYCLE_TIME = re.compile(r'BA_DEF_DEF_\s+"GenMsgCycleTime"\s+\d+\s*;$')
_PREAMBLE = ['VERSION ""', "BS_:", 'BA_DEF_ BO_ "GenMsgCycleTime" INT 0 3600000;']

logging.getLogger("cantools").setLevel(logging.ERROR)


@dataclass(frozen=True, eq=False)
class Entry:
    """A signal, and where it was defined."""

    file: "DbcFile"
    message: Message
    signal: Signal

    @property
    def name(self) -> str:
        return f"{self.message.name}.{self.signal.name}"

    @property
    def place(self) -> str:
        within = False
        for number, line in enumerate(self.file.lines, 1):
            words = line.replace(":", " ").split()
            if words[:1] == ["BO_"]:
                within = words[2:3] == [self.message.name]
            elif within and words[:2] == ["SG_", self.signal.name]:
                return f"{self.file.path}, line {number}"
        return str(self.file.path)

    def sibling(self, name: str) -> "Entry | None":
        found = (s for s in self.message.signals if s.name.lower() == name.lower())
        return next((Entry(self.file, self.message, signal) for signal in found), None)

    def matches(self, pattern: str) -> bool:
        name = self.name if "." in pattern else self.signal.name
        return fnmatchcase(name.lower(), pattern.lower())


@dataclass
class DbcFile:
    path: Path
    lines: list[str]
    messages: list[Message] = field(default_factory=list)
    unreadable: dict[str, int] = field(default_factory=dict)
    """Signals that had to be left out, and the line at fault."""


def _parse(lines: Iterable[str]) -> list[Message] | None:
    text = "\n".join(lines) + "\n"
    if len(text) > _MOST_PARSED_CHARACTERS:
        return None
    try:
        database = cantools.database.load_string(text, "dbc", strict=False)
    except Error:
        return None
    return database.messages if isinstance(database, Database) else None


def load_dbc(path: Path) -> DbcFile:
    """The format is told by content. Only a DBC is read past its flaws."""
    text = read_text(path, MAX_DBC_MB)
    for kind, mark in _OTHER_FORMATS.items():
        if mark.search(text[:4096]):
            return DbcFile(path, [], _load_other(path, text, kind))
    file = DbcFile(path, [line.strip() for line in text.split("\n")])
    signals = sum(line.startswith(("SG_ ", "BO_ ")) for line in file.lines)
    named_values = sum(line.count('"') // 2 for line in file.lines if line.startswith("VAL_ "))
    if signals > MAX_SIGNALS or named_values > MAX_NAMED_VALUES:
        raise InputError(
            f"{path}: over the limit of {MAX_SIGNALS:,} signals and messages, or of "
            f"{MAX_NAMED_VALUES:,} named values. Cut it down to the battery's messages."
        )
    file.messages = _parse(file.lines) or _load_in_parts(file)
    if not file.messages:
        first = min(file.unreadable.values(), default=None)
        reason = f"line {first} cannot be read" if first else "it has no message (BO_ line)"
        raise InputError(f"{path}: not a usable DBC file: {reason}. Correct it or export it again.")
    return file


def _load_other(path: Path, text: str, kind: str) -> list[Message]:
    if kind == "sym" and len(text) > _MOST_PARSED_CHARACTERS:
        raise InputError(f"{path}: over the limit of 2 MB for a SYM file. Convert it to DBC.")
    reason = "it has no message"
    try:
        database = cantools.database.load_string(text.lstrip(), kind, strict=False)
        if isinstance(database, Database) and database.messages:
            return database.messages
    except Error as error:
        reason = str(error)[:200]
    raise InputError(f"{path}: not a usable {kind.upper()} file: {reason}. Convert it to DBC.")


def _message_blocks(lines: Sequence[str]) -> list[list[int]]:
    """For each message, the indexes of the lines that decoding needs, its BO_ line first."""
    blocks: dict[str, list[int]] = {}
    block: list[int] = []
    for index, line in enumerate(lines):
        if line.startswith("BO_ "):
            found = _MESSAGE.match(line)
            block = blocks[found[1] if found else line] = [index]
        elif _SIGNAL.match(line):
            block.append(index)
        elif len(line) < _LONGEST_LINE and (
            found := _ABOUT_SIGNAL.match(line) or _CYCLE_TIME.match(line)
        ):
            blocks.get(found[1], []).append(index)
    return list(blocks.values())


def _load_in_parts(file: DbcFile) -> list[Message]:
    """For a large or flawed DBC: a few messages at a time, without the lines that spoil them."""
    preamble = [*_PREAMBLE, *islice(filter(_DEFAULT_CYCLE_TIME.match, file.lines), 1)]

    def parse(indexes: Iterable[int]) -> list[Message] | None:
        return _parse([*preamble, *(file.lines[index] for index in indexes)])

    def readable(kept: list[int], candidates: list[int]) -> list[int]:
        if not candidates or parse(kept + candidates):
            return candidates
        if len(candidates) == 1:
            return []
        half = readable(kept, candidates[: len(candidates) // 2])
        return half + readable(kept + half, candidates[len(candidates) // 2 :])

    def salvage(head: int, *rest: int) -> list[Message]:
        sound = bool(parse([head]))
        kept = readable([head], list(rest)) if sound else []
        for index in set(rest) - set(kept):
            if found := _SIGNAL.match(file.lines[index]):
                file.unreadable[found[1]] = 1 + (index if sound else head)
        return parse([head, *kept]) or []

    blocks = _message_blocks(file.lines)
    messages = []
    for first in range(0, len(blocks), _MESSAGES_A_PART):
        part = blocks[first : first + _MESSAGES_A_PART]
        messages += parse(chain(*part)) or [m for block in part for m in salvage(*block)]
    return messages


def natural_key(name: str) -> list[int | str]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name.lower())]


class Catalogue:
    """Every signal of a pack's DBC files."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.files = [load_dbc(path) for path in paths]
        self.entries = [
            Entry(file, message, signal)
            for file in self.files
            for message in file.messages
            for signal in message.signals
        ]

    def find(self, pattern: str, key: str) -> list[Entry]:
        """The signals that match `Signal` or `Message.Signal`, in natural order."""
        for file in self.files:
            for name, line in file.unreadable.items():
                if fnmatchcase(name.lower(), pattern.lower().rpartition(".")[2]):
                    raise InputError(
                        f"{file.path}, line {line}: cannot be read, and {key} needs its signal "
                        f"{name}. Correct that line."
                    )
        found = [entry for entry in self.entries if entry.matches(pattern)]
        if not found:
            names = (e.name if "." in pattern else e.signal.name for e in self.entries)
            files = ", ".join(file.path.name for file in self.files)
            raise InputError(
                f"{key}: no signal in {files} matches '{pattern}'. {suggest(pattern, names)}"
            )
        if len({entry.signal.name for entry in found}) == len(found):
            return sorted(found, key=lambda entry: natural_key(entry.signal.name))
        if "." not in pattern:
            messages = sorted({entry.message.name for entry in found})
            raise InputError(
                f"{key}: '{pattern}' matches the same name in {', '.join(messages[:5])}. "
                f"Say which, as in '{messages[0]}.{pattern}', or '*.{pattern}' for all."
            )
        return sorted(found, key=lambda entry: natural_key(entry.name))

    def find_one(self, pattern: str, key: str) -> Entry:
        found = self.find(pattern, key)
        if len(found) > 1:
            names = ", ".join(entry.name for entry in found[:5])
            raise InputError(f"{key}: '{pattern}' matches several signals ({names}). Name one.")
        return found[0]
