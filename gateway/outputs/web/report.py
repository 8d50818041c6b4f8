"""A replay's output as one self-contained page, drawn by the scripts of the live one."""

import os
from base64 import b64encode
from collections import Counter
from html import escape
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import orjson

from gateway.core.errors import InputError
from gateway.core.monitor.payloads import PAYLOADS, to_json
from gateway.outputs.web.answers import answers
from gateway.outputs.web.assets import MODULES, STYLES, UPLOT_SCRIPT, asset
from gateway.outputs.web.chart_buffer import CELL_MEASURES, PackCharts
from gateway.outputs.web.hindsight import best_soc
from gateway.outputs.web.status import Site
from gateway.outputs.web.summary import overview, past, summary
from gateway.outputs.web.wording import BAND_SIGMAS, span, typeset

_LONGEST_LINE = 16 * 2**20
# A pack whose reports end so long before the last of any has fallen silent.
_UNHEARD_S = 900.0
_POLICY = "default-src 'none'; script-src 'unsafe-inline' data:; style-src 'unsafe-inline'"


class _Replayed:
    def __init__(self) -> None:
        self.charts = PackCharts(live=False)
        self.qualities: Counter[str] = Counter()

    def add(self, kind: str, payload: Any) -> None:
        self.charts.add(kind, payload)
        if kind == "state":
            self.qualities[payload["quality"]] += 1


def _findings(replayed: _Replayed) -> list[str]:
    state = replayed.charts.latest["state"]
    health = replayed.charts.latest.get("health", {})
    soc_pct, _ = best_soc(replayed.charts)
    is_known = np.isfinite(soc_pct)
    if not is_known.any() or state["soc_pct"] is None:
        return ["No usable cell voltage was seen, so there is no state of charge."]
    soc_pct = soc_pct[is_known]
    time_s = replayed.charts.states()["times"][is_known]
    found = [
        f"Over {span(state['time'] - time_s[0])} the battery went from {soc_pct[0]:.0f} % to "
        f"{state['soc_pct']:.0f} %. It was between {soc_pct.min():.0f} and {soc_pct.max():.0f} %."
    ]
    if state["bms_soc_pct"] is not None:
        band_pct = BAND_SIGMAS * state["soc_sigma_pct"]
        inside = abs(state["bms_soc_pct"] - state["soc_pct"]) <= band_pct
        found.append(
            f"The BMS ended at {state['bms_soc_pct']:.0f} %, "
            f"{'inside' if inside else 'outside'} the band of {band_pct:.1f} points."
        )
    if health.get("limiting_cell"):
        gain_ah = health["balancing_gain_ah"]
        found.append(
            f"The cells ended between {state['soc_min_pct']:.1f} and {state['soc_max_pct']:.1f} %. "
            f"Balancing would regain {f'{gain_ah:.2f} Ah' if gain_ah >= 0.005 else 'nothing'}."
        )
    if poor := replayed.qualities["degraded"]:
        seen = poor + replayed.qualities["ok"]
        found.append(f"{poor:,} of {seen:,} estimates lacked a reading, or distrusted one.")
    return found


def _in_words(site: Site, name: str, findings: list[str]) -> str:
    """For a preview that runs no script."""
    status = site.status(name)
    sentences = [f"{reason.text} {reason.remedy}" for reason in status.reasons]
    sentences += [
        f"{answer.question} {answer.headline}. {' '.join(answer.details)}"
        for answer in answers(site.packs[name])
    ]
    heading = f"{name}: {status.title}" if len(site.packs) > 1 else status.title
    paragraphs = "".join(f"<p>{escape(sentence)}</p>" for sentence in sentences + findings)
    return f"<section><h2>{escape(heading)}</h2>{paragraphs}</section>"


def _read(stream: TextIO, path: Path) -> dict[str, _Replayed]:
    packs: dict[str, _Replayed] = {}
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


def render(stream: TextIO, path: Path) -> str:
    if not (packs := _read(stream, path)):
        raise InputError(
            f"{path}: no state message in it. Make the file with `replay -o OUT.jsonl`."
        )
    source = os.fsencode(path.name).decode(errors="replace")
    try:
        ends_s = {name: each.charts.latest["state"]["time"] for name, each in packs.items()}
        unheard = [name for name in packs if ends_s[name] < max(ends_s.values()) - _UNHEARD_S]
        site = Site({name: replayed.charts for name, replayed in packs.items()}, unheard)
        findings = {name: _findings(replayed) for name, replayed in packs.items()}
        words = "".join(_in_words(site, name, findings[name]) for name in packs)
        shown = [
            {
                "summary": summary(site, name) | {"findings": [*map(typeset, findings[name])]},
                "history": past(charts, CELL_MEASURES),
            }
            for name, charts in site.packs.items()
        ]
        data = {"source": source, "site": overview(site), "packs": shown}
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{path}: its payloads are incomplete. Run the replay again.") from None
    styles = "".join(f"<style>{asset(name).decode()}</style>" for name in STYLES)
    embedded = to_json(data).decode().replace("<", "\\u003c")
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>Battery report: {escape(source)}</title>{styles}</head><body>"
        f"<noscript><h1>Battery report: {escape(source)}</h1>{words}</noscript>"
        f'<script type="application/json" id="data">{embedded}</script>{_scripts()}</body></html>\n'
    )


def _scripts() -> str:
    """An import map holds the modules. They have no folder there, so they go by bare names."""
    sources = {
        name: asset(name).replace(b'from "./', b'from "') for name in (*MODULES, "report.js")
    }
    imports = {
        name: f"data:text/javascript;base64,{b64encode(source).decode()}"
        for name, source in sources.items()
    }
    return (
        f"<script>{asset(UPLOT_SCRIPT).decode()}</script>"
        f'<script type="importmap">{to_json({"imports": imports}).decode()}</script>'
        '<script type="module">import "report.js";</script>'
    )
