"""A cell fitted from the owner's own bus log."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gateway.cell.recording import Recording
from gateway.cell.tables import CellTables
from gateway.errors import InputError
from gateway.estimation.estimate import Estimate
from gateway.estimation.tuning import PACK_CAPACITY_SIGMA
from gateway.estimation.witnessed import Step
from gateway.learning.fitting.fit import Fit, Tests, fit_cell
from gateway.learning.fitting.regression import OcvCurve
from gateway.pipeline import ReadingPipeline
from gateway.values.readings import Role

_LEAST_READINGS = 100
_CONFIGURED_OCV_SIGMA_V = 0.1
_SOC_SPAN = 1.0


class LogRecorder:
    """Follows one cell, the one of median voltage, through a replay."""

    def __init__(self, pipeline: ReadingPipeline) -> None:
        self._pack, pipeline.on_step = pipeline.description, self._add
        self._estimate: Estimate | None = None
        self._cell: int | None = None
        self._rows: list[tuple[float, ...]] = []
        self._time_s = self._charge_as = 0.0

    def _add(self, step: Step) -> None:
        sample, estimate = step.snapshot.sample, step.estimate
        if self._cell is None:
            known = np.flatnonzero(estimate.known)
            if not len(known) or not estimate.known[step.snapshot.fitted].all():
                return
            self._cell = int(known[np.argsort(estimate.soc[known])[len(known) // 2]])
        cell, self._estimate = self._cell, estimate
        self._time_s += sample.elapsed_s[cell]
        self._charge_as += sample.mean_current_a[cell] * sample.elapsed_s[cell]
        if np.isfinite(sample.voltage_v[cell]) and not estimate.rejected[cell]:
            soc, sigma = estimate.soc, estimate.soc_sigma
            measured = sample.current_a[cell], sample.voltage_v[cell], sample.temperature_c[cell]
            self._rows.append((self._time_s, self._charge_as, *measured, soc[cell], sigma[cell]))

    def fit(
        self,
        name: str,
        capacity_ah: float | None,
        initial_soc: float | None,
        branch_count: int,
        advance: Callable[[int], None],
    ) -> Fit:
        """A log's start is not known. The SoC axis is tied to where the estimator was surest."""
        if (
            self._estimate is None
            or len(self._rows) < _LEAST_READINGS
            or Role.CURRENT not in self._pack.sensors
        ):
            raise InputError(
                f"{name}: a fit needs the current and at least {_LEAST_READINGS} readings of "
                "every cell. See what the log has with `bms-gateway check --log`."
            )
        time_s, charge_as, current_a, voltage_v, temperature_c, soc, sigma = np.array(self._rows).T
        learned_ah = float(self._estimate.capacity_ah[self._cell])
        sigma_ah = float(self._estimate.capacity_sigma_ah[self._cell])
        capacity_sigma = (
            PACK_CAPACITY_SIGMA
            if capacity_ah
            else min(max(sigma_ah / learned_ah, PACK_CAPACITY_SIGMA), 0.3)
        )
        capacity_ah = capacity_ah or learned_ah
        surest = int(sigma.argmin())
        anchored = soc[surest] + (charge_as[surest] - charge_as[0]) / 3600 / capacity_ah
        mean_a = np.diff(charge_as, prepend=charge_as[0]) / np.maximum(
            np.diff(time_s, prepend=time_s[0]), 1e-6
        )
        configured, mean_c = self._pack.model, np.full(1, temperature_c.mean())
        ocv_v = CellTables(configured).at(configured.ocv_soc, mean_c).ocv_v
        tests = Tests(
            dynamic=[
                Recording(name, time_s, current_a, voltage_v, temperature_c, mean_current_a=mean_a)
            ],
            initial_soc=[float(anchored) if initial_soc is None else initial_soc],
            known_ocv=OcvCurve(configured.ocv_soc, ocv_v, _CONFIGURED_OCV_SIGMA_V),
            capacity_ah=capacity_ah,
            capacity_sigma=capacity_sigma,
            branch_count=branch_count,
        )
        fit = fit_cell(tests, advance)
        model, uncertainty = fit.model, fit.model.uncertainty
        if initial_soc is None:
            # However well the voltage fits, the whole axis may be off by the anchor's error.
            slope_v = np.median(np.gradient(ocv_v, configured.ocv_soc))
            bias_v = np.hypot(uncertainty.bias_v, slope_v * sigma[surest])
            uncertainty = replace(uncertainty, bias_v=bias_v, bias_span=_SOC_SPAN)
            fit.warnings.append(
                f"the log's SoC is known to ±{196 * sigma[surest]:.1f} points; a log with a full "
                "charge does better."
            )
        low_v, high_v = configured.voltage_min_v, configured.voltage_max_v
        return replace(
            fit,
            model=replace(
                model, uncertainty=uncertainty, voltage_min_v=low_v, voltage_max_v=high_v
            ),
        )
