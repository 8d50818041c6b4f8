"""Simulated cells as intervals, for the mean filter and the learner."""

import numpy as np

from gateway.core.estimation.pack import PackEstimator
from gateway.core.model.prior import Setup
from gateway.core.values.description import PackDescription, Sensor
from gateway.core.values.options import Limits
from gateway.core.values.readings import Role
from gateway.core.values.sample import Sample
from gateway.inputs.cell_file import load_cell
from gateway.lab.simulation.pack import Defects, SimulatedPack
from tests.support.readings import snapshot

RATED_AH = 100.0


def sample(elapsed_s, current_a, voltage_v, after_gap=False, temperature_c=25.0):
    count = elapsed_s, current_a, 0, not after_gap, 0, after_gap * elapsed_s, 0
    values = *count, current_a, 0, voltage_v, temperature_c
    return Sample(*np.array(values, dtype=float)[:, None], after_gap)


class Life:
    """One simulated cell, read every minute by an estimator that knows only what it is `told`."""

    def __init__(self, cell, told, soc, true_ah=RATED_AH, offset_a=0.0, limits_v=(None, None)):
        self.truth = SimulatedPack(load_cell(cell, true_ah), 1, soc, 1, Defects({0: 1.0}, {0: 1.0}))
        self.truth.soc[:] = soc
        limits = Limits(cell_min_v=limits_v[0], cell_max_v=limits_v[1])
        pack = PackDescription(
            "p", load_cell(told, RATED_AH), {Role.CELL: [Sensor("cell", 0.001)]}, limits=limits
        )
        self.prior, self.estimator, self.offset_a = (
            pack.prior(Setup()),
            PackEstimator.first(pack),
            offset_a,
        )
        self.time_s, self.steps, self.socs = 0.0, [], []
        self._awake_s = 0.0
        self._random = np.random.default_rng(0)

    def step(self, current_a, elapsed_s=60.0, voltage_v=None, after_gap=False):
        self.time_s += elapsed_s
        self._awake_s = 0.0 if after_gap else self._awake_s + elapsed_s
        self.truth.advance(0, elapsed_s, current_a)
        if voltage_v is None:
            voltage_v = self.truth.voltage_v(current_a)[0] + self._random.normal(0, 0.0005)
        seen = sample(elapsed_s, current_a + self.offset_a, voltage_v, after_gap)
        seen = snapshot(self.time_s, current_a + self.offset_a, voltage_v)._replace(
            sample=seen, awake_s=self._awake_s, discharged_as=elapsed_s * seen.current_a.item()
        )
        self.steps.append(self.estimator.take(seen))
        self.socs.append(self.truth.soc[0])

    def go_to(self, soc, load_c=0.5):
        """Under a load that varies."""
        sign = np.sign(self.truth.soc[0] - soc)
        while sign * (self.truth.soc[0] - soc) > 0:
            self.step(sign * RATED_AH * load_c * self._random.uniform(0.2, 1.8))

    def rest(self, minutes):
        for _ in range(minutes):
            self.step(0.0)

    def charge_fully(self, limit_v):
        """At constant current, then at constant voltage."""
        current_a = -0.3 * RATED_AH
        while current_a < -0.015 * RATED_AH:
            if self.truth.voltage_v(current_a)[0] > limit_v:
                current_a *= 0.9
            else:
                self.step(current_a, 20.0)

    @property
    def mean(self):
        return self.steps[-1].present.mean

    @property
    def error(self):
        return self.mean.soc - self.truth.soc[0]

    @property
    def band(self):
        return 1.96 * self.steps[-1].present.soc_sigma.item()

    @property
    def events(self):
        found = (each for step in self.steps for each in step.findings)
        return [each.event for each in found if getattr(each, "holds", False)]

    @property
    def intervals(self):
        return list(filter(None, (step.interval for step in self.steps)))
