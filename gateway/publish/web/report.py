"""A replay's output as one self-contained page, with the answers in words at the top."""

import os
from collections import Counter
from html import escape
from pathlib import Path
from typing import Any

import orjson

from gateway.errors import InputError
from gateway.files import open_text
from gateway.monitor.payloads import PAYLOADS, to_json
from gateway.publish.web.answers import answers, with_remedy
from gateway.publish.web.assets import CHART_SCRIPTS, STYLES, asset
from gateway.publish.web.chart_buffer import CELL_MEASURES, PackCharts
from gateway.publish.web.summary import summary
from gateway.publish.web.wording import BAND_SIGMAS, Answer, span, times

_LONGEST_LINE = 16 * 2**20
_MOST_INCIDENTS = 30
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'"


class _Replayed:
    def __init__(self) -> None:
        self.charts = PackCharts(live=False)
        self.start_s: float | None = None
        self.first_soc_pct: float | None = None
        self.qualities: Counter[str] = Counter()

    def add(self, kind: str, payload: Any) -> None:
        self.charts.add(kind, payload)
        if kind == "state":
            self.qualities[payload["quality"]] += 1
            if self.start_s is None:
                self.start_s = payload["time"]
            if self.first_soc_pct is None:
                self.first_soc_pct = payload["soc_pct"]


def _findings(replayed: _Replayed) -> list[str]:
    latest = replayed.charts.latest
    state, health, bus = latest["state"], latest.get("health", {}), latest.get("bus")
    found = []
    if replayed.first_soc_pct is None or state["soc_pct"] is None:
        found.append("No usable cell voltage was seen, so there is no state of charge.")
    else:
        found.append(
            f"Over {span(state['time'] - replayed.start_s)} the pack went from "
            f"{replayed.first_soc_pct:.0f} % to {state['soc_pct']:.1f} %."
        )
        if state["bms_soc_pct"] is not None:
            band_pct = BAND_SIGMAS * state["soc_sigma_pct"]
            inside = abs(state["bms_soc_pct"] - state["soc_pct"]) <= band_pct
            found.append(
                f"The BMS ended at {state['bms_soc_pct']:.0f} %, "
                f"{'inside' if inside else 'outside'} the band of {band_pct:.1f} points."
            )
        if health.get("limiting_cell"):
            found.append(
                f"The cells ended between {state['soc_min_pct']:.1f} and "
                f"{state['soc_max_pct']:.1f} %. Balancing would regain "
                f"{health['balancing_gain_ah']:.2f} Ah."
            )
    if bus:
        causes = ", ".join(f"{cause} {count}" for cause, count in bus["causes"].items())
        found.append(
            f"{bus['frames']} frames arrived; {bus['missing']} more were missing and "
            f"{bus['corrupt']} corrupt ({causes})."
            if causes
            else f"All {bus['frames']} frames were sound, and none was missing."
        )
    if poor := replayed.qualities.total() - replayed.qualities["ok"]:
        found.append(
            f"{poor} of {replayed.qualities.total()} estimates rested on incomplete or stale data."
        )
    return found


def _events(replayed: _Replayed) -> str:
    """Those that call for action, one by one; the routine ones, only counted."""
    incidents, routine, items = [], Counter[str](), []
    for incident in replayed.charts.incidents.listed():
        if incident.kind == "routine":
            routine[incident.event] += incident.count
        else:
            incidents.append(incident)
    for incident in incidents[:_MOST_INCIDENTS]:
        notes = [f"After {span(max(incident.last_s - (replayed.start_s or 0), 0))}"]
        notes += [f"{times(incident.count)} in all"] * (incident.count > 1)
        notes += ["still so at the end"] * incident.active
        items.append(
            f'<li class="{"alarm" * incident.active}"><small>{", ".join(notes)}</small>'
            f"{escape(with_remedy(incident))}</li>"
        )
    if (more := len(incidents) - _MOST_INCIDENTS) > 0:
        items.append(f"<li>{more} more events are in the replay's output.</li>")
    counts = ", ".join(f"{event} {times(count)}" for event, count in routine.items())
    return f'<ul class="events">{"".join(items) or "<li>No alarm was raised.</li>"}</ul>' + (
        f'<p class="faint">Routine, and needing nothing: {escape(counts)}.</p>' if routine else ""
    )


def _card(answer: Answer) -> str:
    """As page.js builds it. Here it is in the file, for a preview that runs no script."""
    details = "".join(f"<p>{escape(sentence)}</p>" for sentence in answer.details)
    return (
        f'<section class="answer {answer.level}"><h2>{escape(answer.question)}</h2>'
        f"<strong>{escape(answer.headline)}</strong>{details}</section>"
    )


def _article(pack: str, replayed: _Replayed, source: str) -> str:
    cards = "".join(_card(answer.typeset()) for answer in answers(replayed.charts))
    findings = "".join(f"<li>{escape(text)}</li>" for text in _findings(replayed))
    return (
        f'<header><h1>{escape(pack)}</h1><span class="faint">at the end of {escape(source)}</span>'
        f'</header><main><div class="answers">{cards}</div>'
        '<div class="charts"></div>'
        f"<section><h2>Events</h2>{_events(replayed)}</section>"
        f'<section><h2>Findings</h2><ul class="findings">{findings}</ul></section></main>'
    )


def _read(path: Path) -> dict[str, _Replayed]:
    packs: dict[str, _Replayed] = {}
    with open_text(path) as stream:
        for number, line in enumerate(iter(lambda: stream.readline(_LONGEST_LINE), ""), 1):
            try:
                if line.strip():
                    entry = orjson.loads(line)
                    pack, kind = entry["topic"].split("/")[-2:]
                    if kind in PAYLOADS:
                        (packs.get(pack) or packs.setdefault(pack, _Replayed())).add(
                            kind, entry["payload"]
                        )
            except (ValueError, LookupError, TypeError, AttributeError):
                if packs and not line.endswith("\n") and len(line) < _LONGEST_LINE:
                    break  # A replay that was cut short still makes a report.
                raise InputError(
                    f"{path}, line {number}: not a replay's JSON line. Make the file with "
                    "`replay -o OUT.jsonl`."
                ) from None
    return {pack: replayed for pack, replayed in packs.items() if "state" in replayed.charts.latest}


def render(path: Path) -> str:
    if not (packs := _read(path)):
        raise InputError(
            f"{path}: no state message in it. Make the file with `replay -o OUT.jsonl`."
        )
    source = os.fsencode(path.name).decode(errors="replace")
    try:
        articles = "".join(_article(pack, replayed, source) for pack, replayed in packs.items())
        data = [
            {"summary": summary(replayed.charts), "history": replayed.charts.history(CELL_MEASURES)}
            for replayed in packs.values()
        ]
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{path}: its payloads are incomplete. Run the replay again.") from None
    styles = "".join(f"<style>{asset(name).decode()}</style>" for name in STYLES)
    scripts = "".join(
        f"<script>{asset(name).decode()}</script>" for name in (*CHART_SCRIPTS, "report.js")
    )
    embedded = to_json(data).decode().replace("<", "\\u003c")
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>Battery report: {escape(source)}</title>{styles}</head><body>{articles}"
        f'<script type="application/json" id="data">{embedded}</script>{scripts}</body></html>\n'
    )
