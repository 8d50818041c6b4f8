"""Notes and progress go to standard error; results go to standard output."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import click

_BAR_TICKS = 1000


_collected: ContextVar[list[str] | None] = ContextVar("notes", default=None)


@contextmanager
def collected_notes() -> Iterator[list[str]]:
    """Meanwhile this thread shows nothing, and its notes go to the list."""
    notes: list[str] = []
    token = _collected.set(notes)
    try:
        yield notes
    finally:
        _collected.reset(token)


def note(text: str) -> None:
    if (notes := _collected.get()) is None:
        click.echo(f"Note: {text}", err=True)
    else:
        notes.append(text)


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yields a function that advances the bar. Without a terminal only the label is shown."""
    is_hidden = _collected.get() is not None
    length = max(total, 1)
    with click.progressbar(length=length, label=label, file=sys.stderr, hidden=is_hidden) as bar:
        yield bar.update
        bar.update(total)


@contextmanager
def share_progress(label: str) -> Iterator[Callable[[float], None]]:
    """Yields a function that is told which share of the work is done."""
    shown = 0

    def show(share: float) -> None:
        nonlocal shown
        if (ticks := int(share * _BAR_TICKS) - shown) > 0:
            advance(ticks)
            shown += ticks

    with progress(label, _BAR_TICKS) as advance:
        yield show


def print_table(titles: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [list(titles), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        click.echo("  ".join(map(str.ljust, line, widths)).rstrip())
