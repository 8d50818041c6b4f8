"""How a pack stands now, as the scripts of the page and the report take it."""

from dataclasses import replace
from typing import Any

from gateway.publish.web.answers import answers, with_remedy
from gateway.publish.web.chart_buffer import CELL_MEASURES, PackCharts
from gateway.publish.web.weakest import weakest_cell


def summary(charts: PackCharts) -> dict[str, Any]:
    return {
        **{
            kind: charts.latest[kind]
            for kind in ("state", "health", "bus")
            if kind in charts.latest
        },
        "cells": dict(zip(CELL_MEASURES, charts.cells_now().T.copy(), strict=True)),
        "answers": [answer.typeset() for answer in answers(charts)],
        "weakest_cell": weakest_cell(charts),
        "incidents": [
            replace(incident, text=with_remedy(incident)) for incident in charts.incidents.listed()
        ],
    }
