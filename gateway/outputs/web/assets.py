"""The styles and scripts that the page serves and the report embeds."""

from importlib.util import find_spec
from pathlib import Path

from gateway.core.bundled_files import STATIC
from gateway.core.errors import InputError

_UPLOT_STYLE = "uPlot.min.css"
UPLOT_SCRIPT = "uPlot.iife.js"
STYLES = (_UPLOT_STYLE, "style.css")
MODULES = (
    "format.js",
    "clock.js",
    "window.js",
    "plot.js",
    "cells.js",
    "charts.js",
    "overview.js",
    "tables.js",
    "record.js",
    "views.js",
)
"""Those that the page and the report share."""


def asset(name: str) -> bytes:
    folder = _uplot_folder() if name in (_UPLOT_STYLE, UPLOT_SCRIPT) else STATIC
    return (folder / name).read_bytes()


def _uplot_folder() -> Path:
    """uplot-python is found but not imported: its Python is not needed, and loads IPython."""
    spec = find_spec("uplot")
    if spec is None or spec.origin is None:
        raise InputError("the charts need the package uplot-python. Install bms-gateway again.")
    return Path(spec.origin).parent / "static"
