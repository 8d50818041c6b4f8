"""The charts of some batteries as one self-contained page, drawn by the scripts of the live one."""

from base64 import b64encode
from collections import defaultdict
from collections.abc import Iterable, Mapping
from html import escape

from gateway.core.monitor.payloads import Report, to_json
from gateway.outputs.web.answers import answers
from gateway.outputs.web.assets import MODULES, STYLES, UPLOT_SCRIPT, asset
from gateway.outputs.web.chart_buffer import CELL_MEASURES, PackCharts
from gateway.outputs.web.findings import findings
from gateway.outputs.web.status import Site
from gateway.outputs.web.summary import overview, past, summary
from gateway.outputs.web.wording import typeset

# A pack whose reports end so long before the last of any has fallen silent.
_UNHEARD_S = 900.0
_POLICY = "default-src 'none'; script-src 'unsafe-inline' data:; style-src 'unsafe-inline'"


def charts_of(reports: Iterable[Report]) -> dict[str, PackCharts]:
    """Of a whole recording."""
    packs: dict[str, PackCharts] = defaultdict(lambda: PackCharts(live=False))
    for pack, kind, payload in reports:
        packs[pack].add(kind, payload)
    return dict(packs)


def site_of(packs: Mapping[str, PackCharts]) -> Site:
    """As it stood at the end, without the batteries that never reported."""
    packs = {name: charts for name, charts in packs.items() if "state" in charts.latest}
    ends_s = {name: charts.latest["state"]["time"] for name, charts in packs.items()}
    return Site(packs, [name for name in packs if ends_s[name] < max(ends_s.values()) - _UNHEARD_S])


def _in_words(site: Site, name: str, found: list[str]) -> str:
    """For a preview that runs no script."""
    status = site.status(name)
    sentences = [f"{reason.text} {reason.remedy}" for reason in status.reasons]
    sentences += [
        f"{answer.question} {answer.headline}. {' '.join(answer.details)}"
        for answer in answers(site.packs[name])
    ]
    heading = f"{name}: {status.title}" if len(site.packs) > 1 else status.title
    paragraphs = "".join(f"<p>{escape(sentence)}</p>" for sentence in sentences + found)
    return f"<section><h2>{escape(heading)}</h2>{paragraphs}</section>"


def render(site: Site, source: str) -> str:
    found = {name: findings(charts, site.days(name)) for name, charts in site.packs.items()}
    words = "".join(_in_words(site, name, found[name]) for name in site.packs)
    shown = [
        {
            "summary": summary(site, name) | {"findings": [*map(typeset, found[name])]},
            "history": past(site, name, CELL_MEASURES),
        }
        for name in site.packs
    ]
    data = {"source": source, "site": overview(site), "packs": shown}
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
