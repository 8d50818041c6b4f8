"""How a pack stands now, as the scripts of the page and the report take it."""

from dataclasses import replace
from typing import Any

from gateway.publish.web.answers import answers, with_remedy
from gateway.publish.web.chart_buffer import CELL_MEASURES, PackCharts
from gateway.publish.web.weakest import weakest_cell


def summary(board: PackCharts) -> dict[str, Any]:
    return {
        **{kind: board.latest[kind] for kind in ("state", "health", "bus") if kind in board.latest},
        "cells": dict(zip(CELL_MEASURES, board.cells_now().T.copy(), strict=True)),
        "answers": [answer.typeset() for answer in answers(board)],
        "weakest_cell": weakest_cell(board),
        "incidents": [
            replace(incident, text=with_remedy(incident)) for incident in board.incidents.listed()
        ],
    }
