"""The styles and scripts that the page serves and the report embeds, in the order of loading."""

from importlib.util import find_spec
from pathlib import Path

from gateway.errors import InputError
from gateway.settings.bundled_files import STATIC

_CARRIER = "youplot"
_UPLOT_STYLE, _UPLOT_SCRIPT = "uplot.min.css", "uplot.iife.min.js"
STYLES = (_UPLOT_STYLE, "style.css")
CHART_SCRIPTS = (_UPLOT_SCRIPT, "format.js", "window.js", "plot.js", "cells.js", "pack.js")


def asset(name: str) -> bytes:
    folder = _uplot_folder() if name in (_UPLOT_STYLE, _UPLOT_SCRIPT) else STATIC
    return (folder / name).read_bytes()


def _uplot_folder() -> Path:
    """The package that carries uPlot is found but not imported: none of its Python is needed."""
    spec = find_spec(_CARRIER)
    if spec is None or spec.origin is None:
        raise InputError(f"the charts need the package {_CARRIER}. Install bms-gateway again.")
    return Path(spec.origin).parent / "vendor"
