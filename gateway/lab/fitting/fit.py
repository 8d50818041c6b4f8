"""A cell model from tests: search the time constants, solve the tables, measure what is left."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize

from gateway.core.arrays import Floats, Ints
from gateway.core.model.cell import CellModel, Uncertainty
from gateway.core.model.rest import MOST_OFFSET_C
from gateway.core.values.recording import Recording
from gateway.lab.fitting import rows as test_rows
from gateway.lab.fitting.grid import Grid
from gateway.lab.fitting.regression import LEAST_OCV_SLOPE_V, OcvCurve, Regression, Tables
from gateway.lab.fitting.rows import Rows
from gateway.lab.fitting.spread import Spread, residual_spread

# First guess, lowest and highest. A slower branch than these would soak up errors in the OCV.
_TAU_RANGES_S = {
    1: [(30, 1, 600)],
    2: [(8, 1, 40), (200, 40, 600)],
    3: [(4, 1, 15), (40, 15, 150), (400, 150, 600)],
}
_HYSTERESIS_RATE_RANGE = (50, 10, 300)
_SEARCH_SOLVES = 40
_REWEIGHTINGS = 2
SOLVES = _SEARCH_SOLVES + 2 * _REWEIGHTINGS
_SEARCH_ROWS = 12_000
_FINAL_ROWS = 80_000
_UNCOVERED_SIGMA_V = 0.05
# Most of a residual comes with load, and the filter covers that through the polarisation's sigma.
_BIAS_SHARE = 0.22
_NOISE_SHARE = 1.1
_BIAS_SPAN = 0.066
_POLARISATION_SIGMA = 0.13
_PULSED_BIAS_V = 0.01
_PULSED_POLARISATION_SIGMA = 0.6
_PULSED_REST_SHARE = 0.68


@dataclass(frozen=True)
class Tests:
    ocv: Sequence[Recording] = ()
    dynamic: Sequence[Recording] = ()
    initial_soc: Sequence[float] = ()
    """Of each dynamic test; full where none is given."""
    known_ocv: OcvCurve | None = None
    capacity_ah: float | None = None
    capacity_sigma: float = 0.001
    branch_count: int = 3


@dataclass(frozen=True)
class Fit:
    model: CellModel
    rows: Rows
    residuals_v: Floats
    names: list[str]
    warnings: list[str] = field(default_factory=list)

    def by_test(self) -> list[tuple[str, slice]]:
        edges = [*np.flatnonzero(self.rows.first), len(self.residuals_v)]
        return [(name, slice(*edges[n : n + 2])) for n, name in enumerate(self.names)]


def fit_cell(tests: Tests, advance: Callable[[int], None] = lambda solves: None) -> Fit:
    capacity_ah = tests.capacity_ah or test_rows.measured_capacity_ah(tests.ocv, tests.dynamic)
    efficiency = test_rows.measured_efficiency(tests.ocv)
    starts = [*tests.initial_soc, *[1.0] * len(tests.dynamic)]
    rows = Rows.join(
        [test_rows.ocv_rows(t, capacity_ah, efficiency, len(tests.ocv)) for t in tests.ocv]
        + [
            test_rows.dynamic_rows(test, capacity_ah, efficiency, soc)
            for test, soc in zip(tests.dynamic, starts, strict=False)
        ]
    )
    if not tests.dynamic:
        rows.weight[:] *= 100
    regression = Regression(rows, tests.branch_count, tests.known_ocv)
    ranges = np.log([*_TAU_RANGES_S[tests.branch_count], _HYSTERESIS_RATE_RANGE])

    def factors_at(point: Floats) -> Floats:
        return regression.factors(np.exp(point[:-1]), np.exp(point[-1]))

    def reweighted(
        point: Floats, sigma_v: Floats, row_count: int, physical: bool
    ) -> tuple[Floats, Floats, Spread]:
        factors = factors_at(point)
        chosen, weight = _draw(rows.weight, row_count)
        load_v = np.hypot(factors[3], factors[min(5, len(factors) - 1)])
        for _ in range(_REWEIGHTINGS):
            solution, _ = regression.solve(factors, chosen, weight / sigma_v[chosen] ** 2, physical)
            residuals_v = regression.residuals_v(factors, solution)
            spread = residual_spread(rows, residuals_v, load_v, regression.grid.temperature_c)
            sigma_v = spread.row_sigma_v
            advance(1)
        return solution, residuals_v, spread

    point = ranges[:, 0]
    sigma_v = reweighted(point, np.full(len(rows.soc), 0.01), _SEARCH_ROWS, False)[2].row_sigma_v
    chosen, weight = _draw(rows.weight, _SEARCH_ROWS)

    def cost(point: Floats) -> float:
        advance(1)
        return regression.solve(factors_at(point), chosen, weight / sigma_v[chosen] ** 2)[1]

    simplex = np.vstack([point, point - 0.7 * np.eye(len(point))])
    options = {"maxfev": _SEARCH_SOLVES, "initial_simplex": simplex}
    point = optimize.minimize(
        cost, point, method="Nelder-Mead", bounds=ranges[:, 1:], options=options
    ).x
    solution, residuals_v, spread = reweighted(point, sigma_v, _FINAL_ROWS, True)
    model = _assemble(
        regression,
        regression.unpack(solution),
        spread,
        np.exp(point),
        tests,
        capacity_ah,
        efficiency,
    )
    names = [test.name for test in (*tests.ocv, *tests.dynamic)]
    return Fit(model, rows, residuals_v, names, _coverage_warnings(rows, tests, model))


def _draw(weight: Floats, count: int) -> tuple[Ints, Floats]:
    """A repeatable sample of rows, with weights that make up for those left out."""
    chance = np.minimum(1, np.maximum(weight / weight.sum() * count, 0.1 * count / len(weight)))
    chosen = np.flatnonzero(np.random.default_rng(0).random(len(weight)) < chance)
    return chosen, weight[chosen] / chance[chosen]


def _assemble(
    regression: Regression,
    tables: Tables,
    spread: Spread,
    searched: Floats,
    tests: Tests,
    capacity_ah: float,
    efficiency: float,
) -> CellModel:
    rows = regression.rows
    grid = regression.grid
    temperature_c = np.arange(grid.temperature_c[0], grid.temperature_c[-1] + 1, 5.0)
    out = Grid(grid.soc, temperature_c)
    ocv_v = tables.ocv_v + grid.resample(
        tables.ocv_shift_v, Grid(regression.ocv_soc, temperature_c)
    )
    tilt_v = LEAST_OCV_SLOPE_V * regression.ocv_soc
    ocv_v = np.array([optimize.isotonic_regression(row - tilt_v).x + tilt_v for row in ocv_v])
    ohm = regression.overall_resistance(temperature_c)[:, None] / capacity_ah
    r0, *branches = (grid.resample(table, out) for table in tables.resistances)
    # Outside the data the tables are a guess, and the filter must know.
    outside = np.maximum(rows.soc.min() - out.soc, out.soc - rows.soc.max()).clip(0)
    guess_v = np.minimum(
        outside * (0.5 if tests.known_ocv else 2.0),
        _UNCOVERED_SIGMA_V * (1 if tests.known_ocv else 4),
    )
    # Pulses from full to empty show neither a charge nor how polarisation builds under load.
    resting_s = rows.elapsed_s @ (np.abs(rows.current_c) < MOST_OFFSET_C)
    pulsed = _is_one_way(rows, tests) and resting_s > _PULSED_REST_SHARE * rows.elapsed_s.sum()
    guess_v += _PULSED_BIAS_V * pulsed
    polarisation = _PULSED_POLARISATION_SIGMA if pulsed else _POLARISATION_SIGMA
    measured_v = rows.voltage_v[rows.weight > 0]
    return CellModel(
        description="",
        capacity_ah=capacity_ah,
        coulombic_efficiency=efficiency,
        voltage_min_v=round(min(measured_v.min(), ocv_v[:, 0].max()), 2),
        voltage_max_v=round(max(np.percentile(measured_v, 99.9), ocv_v.max()) + 0.005, 2),
        hysteresis_rate=float(searched[-1]),
        net_hysteresis=True,
        temperature_c=temperature_c,
        ocv_soc=regression.ocv_soc,
        ocv_v=ocv_v,
        soc=out.soc,
        r0_ohm=np.maximum(r0, 0.05) * ohm,
        branch_ohm=tuple(np.maximum(table, 0.001) * ohm for table in branches),
        branch_tau_s=tuple(np.full(out.shape, tau_s) for tau_s in searched[:-1]),
        hysteresis_v=grid.resample(tables.hysteresis_v, out),
        instant_hysteresis_v=grid.resample(tables.instant_hysteresis_v, out),
        uncertainty=Uncertainty(
            bias_v=_BIAS_SHARE * spread.grid.resample(spread.slow_v, out) + guess_v,
            noise_v=_NOISE_SHARE * spread.grid.resample(spread.total_v, out),
            bias_span=_BIAS_SPAN,
            capacity=tests.capacity_sigma,
            polarisation=polarisation if tests.dynamic else 1.0,
        ),
    )


def _is_one_way(rows: Rows, tests: Tests) -> bool:
    charged = -np.minimum(rows.current_c, 0) @ rows.elapsed_s / 3600
    return not tests.ocv and bool(charged < 0.5 * max(1, len(tests.dynamic)))


def _coverage_warnings(rows: Rows, tests: Tests, model: CellModel) -> list[str]:
    warnings = []
    soc = rows.soc[rows.dynamic] if tests.dynamic else rows.soc
    if soc.min() > 0.12 or soc.max() < 0.9:
        warnings.append(
            f"the tests cover SoC from {100 * max(soc.min(), 0):.0f} to "
            f"{100 * min(soc.max(), 1):.0f} % "
            "only; the model is extrapolated outside that."
        )
    coldest_c, hottest_c = model.temperature_c[[0, -1]]
    if coldest_c > 5 or hottest_c < 30:
        warnings.append(
            f"the tests cover {coldest_c:.0f} to {hottest_c:.0f} degC only; the band widens "
            "outside that."
        )
    if not tests.dynamic:
        warnings.append("no dynamic test: the resistances are rough. Add one with --dynamic.")
    if _is_one_way(rows, tests):
        warnings.append("no OCV test or long charge: the hysteresis on charge is a guess.")
    if tests.capacity_ah is None and not tests.ocv:
        warnings.append(
            "capacity was taken as the deepest discharge. Give --capacity-ah if it was not to "
            "empty."
        )
    return warnings
