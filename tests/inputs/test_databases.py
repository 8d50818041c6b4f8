from pathlib import Path

import cantools
import pytest

from gateway.core import bundled_files
from gateway.core.errors import InputError
from gateway.inputs.can.decoding import dbc


def layouts(messages):
    return {
        (m.frame_id, s.name): (m.cycle_time, s.start, s.length, s.scale, s.unit, s.choices)
        for m in messages
        for s in m.signals
    }


@pytest.mark.parametrize("kind", ["sym", "kcd"])
def test_other_databases_are_told_by_content(kind):
    original = cantools.database.load_file(bundled_files.DBCS / "pylontech.dbc")
    Path("bus.txt").write_text(getattr(original, f"as_{kind}_string")(), "utf-16")
    found, wanted = layouts(dbc.load_dbc(Path("bus.txt")).messages), layouts(original.messages)
    assert {k: v[1:4] for k, v in found.items()} == {k: v[1:4] for k, v in wanted.items()}


@pytest.mark.parametrize("text", ["<AUTOSAR>", "<NetworkDefinition", "FormatVersion=9"])
def test_a_broken_one_is_refused_by_its_own_name(text):
    Path("bus").write_text(text)
    with pytest.raises(InputError, match=r"not a usable (ARXML|KCD|SYM) file"):
        dbc.load_dbc(Path("bus"))


def test_a_dbc_too_large_to_parse_at_once_reads_the_same(monkeypatch):
    path = bundled_files.DBCS / "reference.dbc"
    whole = layouts(dbc.load_dbc(path).messages)
    monkeypatch.setattr(dbc, "_MOST_PARSED_CHARACTERS", path.stat().st_size - 400)
    assert layouts(dbc.load_dbc(path).messages) == whole


def test_a_dbc_past_the_limit_is_refused_unparsed():
    Path("bus.dbc").write_text("BO_ 1 A: 8 B\n" * (dbc.MAX_SIGNALS + 1))
    with pytest.raises(InputError, match="over the limit"):
        dbc.load_dbc(Path("bus.dbc"))
