"""Days of made-up reports, with known trends, for the page and the report."""

import math
from functools import cache

import numpy as np

from gateway.core.monitor.payloads import Report
from gateway.outputs.web.chart_buffer import PackCharts
from tests.support.packs import bms, pipeline, run

DAY_S, MARCH_S = 86_400, 1_772_323_200


@cache
def _real_payloads():
    found = run(pipeline(), bms().frames(4))
    del found["health"][-1]["events"]  # The tests make up their own.
    return {kind: payloads[-1] for kind, payloads in found.items()}


def report(kind, time_s, **fields):
    return Report("p", kind, _real_payloads()[kind] | {"time": time_s} | fields)


def event(name, time_s, phase="start", cell=None, subject=None, text="Text.", **evidence):
    fields = {"event": name, "phase": phase, "cell": cell, "subject": subject, "text": text}
    return Report("p", "events", fields | {"time": time_s, "evidence": evidence})


def days_of_reports(days, start_s=MARCH_S, sinking_pct_a_day=0.0, small_by=0.0):
    """Six cells go from 90 to 30 % and back each day. The third may sink, or be small."""
    reports = []
    for since_s in range(0, days * DAY_S + 1, 1800):
        time_s, soc_pct = start_s + since_s, 60 + 30 * math.cos(2 * math.pi * since_s / DAY_S)
        cells_pct = soc_pct + np.linspace(-0.2, 0.2, 6)
        cells_pct[2] -= sinking_pct_a_day * since_s / DAY_S + small_by * (100 - soc_pct)
        reports += [
            report("health", time_s, limiting_cell=int(cells_pct.argmin()) + 1),
            report("cells", time_s, soc_pct=cells_pct),
            report("state", time_s, soc_pct=soc_pct, soc_sigma_pct=1.0),
        ]
    return reports


def car_reports(days, start_s=MARCH_S):
    """Each day 10 points out at 8:00, and 20 more at 17:00 with a fast charge of 10 straight after.

    The other 20 come back unseen, overnight. A point is 0.2 kWh.
    """
    reports, in_kwh, out_kwh = [], 0.0, 0.0
    for day in range(days):
        soc_pct = 80.0
        for hour, length_min, points in ((8, 20, 10), (17, 40, 20), (17 + 41 / 60, 20, -10)):
            for minute in range(length_min + 1):
                moved = points / length_min * bool(minute)
                soc_pct -= moved
                in_kwh, out_kwh = in_kwh + max(-moved, 0) / 5, out_kwh + max(moved, 0) / 5
                is_braking = minute % 7 == 3
                fields = {"current_a": -30.0 if points < 0 or is_braking else 30.0}
                fields |= {"energy_in_kwh": in_kwh, "energy_out_kwh": out_kwh, "soc_sigma_pct": 1.0}
                fields |= {"charge_in_ah": 2.5 * in_kwh, "charge_out_ah": 2.5 * out_kwh}
                fields |= {"capacity_ah": 50.0}
                time_s = start_s + day * DAY_S + round(3600 * hour) + 60 * minute
                reports.append(report("state", time_s, soc_pct=soc_pct, **fields))
    return reports


def charts_of(reports):
    charts = PackCharts()
    for each in reports:
        charts.add(each.kind, each.payload)
    return charts
