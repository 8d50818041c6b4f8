"""A replay's output as one self-contained page, with the findings in words at the top."""

import math
from collections import Counter
from html import escape
from pathlib import Path
from typing import Any

import orjson

from gateway.errors import InputError
from gateway.files import open_text
from gateway.monitor.payloads import PAYLOADS, to_json
from gateway.publish.board import PackBoard
from gateway.settings.bundled_files import STATIC

_LONGEST_LINE = 16 * 2**20
_MOST_FINDINGS = 30
_PLOTS = {
    "soc": "State of charge",
    "current": "Current",
    "voltage": "Cell voltages",
    "cells": "SoC of each cell at the end",
    "resistance": "Resistance of each cell at the end",
}


class _Story:
    def __init__(self) -> None:
        self.board = PackBoard(span_s=math.inf)
        self.first_state: Any = None
        self.qualities: Counter[str] = Counter()
        self.incidents: dict[tuple[Any, ...], tuple[Any, int]] = {}

    def add(self, kind: str, payload: Any) -> None:
        self.board.add(kind, payload)
        if kind == "state":
            self.qualities[payload["quality"]] += 1
            if self.first_state is None and payload["soc_pct"] is not None:
                self.first_state = payload
        elif kind == "events" and payload["phase"] != "end" and payload["event"] != "bad_frames":
            key = payload["event"], payload["subject"], payload["cell"]
            first, count = self.incidents.get(key, (payload, 0))
            self.incidents[key] = first, count + 1


def _span(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _findings(story: _Story) -> list[str]:
    latest, first = story.board.latest, story.first_state
    state, health, bus = latest["state"], latest.get("health", {}), latest.get("bus")
    start_s = story.board.states.points[0][0]
    found = []
    if first is None or state["soc_pct"] is None:
        found.append("No usable cell voltage was seen, so there is no state of charge.")
    else:
        found.append(
            f"Over {_span(state['time'] - start_s)} the pack went from {first['soc_pct']:.0f} % to "
            f"{state['soc_pct']:.1f} %, give or take {1.96 * state['soc_sigma_pct']:.1f} points."
        )
        if state["bms_soc_pct"] is not None:
            inside = abs(state["bms_soc_pct"] - state["soc_pct"]) <= 1.96 * state["soc_sigma_pct"]
            found.append(
                f"The BMS ended at {state['bms_soc_pct']:.0f} %, "
                f"{'inside' if inside else 'outside'} that band."
            )
        if health.get("limiting_cell"):
            found.append(
                f"The cells ended between {state['soc_min_pct']:.1f} and "
                f"{state['soc_max_pct']:.1f} %. Cell "
                f"{health['limiting_cell']} runs out first; balancing would regain "
                f"{health['balancing_gain_ah']:.2f} Ah."
            )
        if state["basis"] != "cells":
            found.append(
                "The bus has no cell voltages: this rests on the "
                f"{state['basis'].replace('_', ' ')} alone."
            )
        capacity = (
            f"{state['capacity_ah']:.1f} Ah, give or take {1.96 * state['capacity_sigma_ah']:.1f}"
        )
        measured = health.get("capacity_pct") is not None
        found.append(
            f"Capacity is {capacity}."
            if measured
            else f"This log is not enough to pin down capacity: {capacity}."
        )
    if bus:
        causes = ", ".join(f"{cause} {count}" for cause, count in bus["causes"].items())
        found.append(
            f"{bus['frames']} frames arrived; {bus['missing']} more were missing and "
            f"{bus['corrupt']} corrupt ({causes})."
            if causes
            else f"All {bus['frames']} frames were sound, and none was missing."
        )
    if poor := story.qualities.total() - story.qualities["ok"]:
        found.append(
            f"{poor} of {story.qualities.total()} estimates rested on incomplete or stale data."
        )
    for event, count in list(story.incidents.values())[:_MOST_FINDINGS]:
        again = f" (It happened {count} times.)" if count > 1 else ""
        found.append(f"After {_span(max(event['time'] - start_s, 0))}: {event['text']}{again}")
    if len(story.incidents) > _MOST_FINDINGS:
        found.append(
            f"{len(story.incidents) - _MOST_FINDINGS} more events are in the replay's output."
        )
    return found if story.incidents else [*found, "No alarm was raised."]


def _read(path: Path) -> dict[str, _Story]:
    stories: dict[str, _Story] = {}
    with open_text(path) as stream:
        for number, line in enumerate(iter(lambda: stream.readline(_LONGEST_LINE), ""), 1):
            try:
                if line.strip():
                    entry = orjson.loads(line)
                    pack, kind = entry["topic"].split("/")[-2:]
                    if kind in PAYLOADS:
                        (stories.get(pack) or stories.setdefault(pack, _Story())).add(
                            kind, entry["payload"]
                        )
            except (ValueError, KeyError, TypeError, AttributeError):
                if stories and not line.endswith("\n") and len(line) < _LONGEST_LINE:
                    break  # A replay that was cut short still has a story.
                raise InputError(
                    f"{path}, line {number}: not a replay's JSON line. Make the file with "
                    "`replay -o OUT.jsonl`."
                ) from None
    return {pack: story for pack, story in stories.items() if "state" in story.board.latest}


def render(path: Path) -> str:
    if not (stories := _read(path)):
        raise InputError(
            f"{path}: no state message in it. Make the file with `replay -o OUT.jsonl`."
        )
    parts, data = [], []
    for number, (pack, story) in enumerate(stories.items()):
        try:
            findings = "".join(f"<li>{escape(text)}</li>" for text in _findings(story))
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{path}: its payloads are incomplete. Run the replay again."
            ) from None
        plots = "".join(
            f'<section class="{"wide" * (name == "soc")}"><div class="heading"><h2>{title}</h2>'
            "</div>"
            f'<div id="{name}-{number}"></div></section>'
            for name, title in _PLOTS.items()
        )
        parts.append(
            f'<header><h1>{escape(pack)}</h1><span class="faint">{escape(path.name)}</span>'
            "</header>"
            '<main><section class="wide"><div class="heading"><h2>Findings</h2></div>'
            f"<ul>{findings}</ul></section>{plots}</main>"
        )
        summary, cells = story.board.summary(), story.board.latest.get("cells", {})
        data.append(
            {key: summary[key] for key in ("history", "smoothed")}
            | {f"cell_{key}": cells.get(key, []) for key in ("soc_pct", "r0_ohm")}
        )
    style, charts, script = (
        (STATIC / name).read_text(encoding="utf-8")
        for name in ("style.css", "charts.js", "report.js")
    )
    embedded = to_json(data).decode().replace("<", "\\u003c")
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>Battery report: {escape(path.name)}</title><style>{style}</style></head>"
        f"<body>{''.join(parts)}"
        f'<script type="application/json" id="data">{embedded}</script>'
        f"<script>{charts}</script><script>{script}</script></body></html>\n"
    )
