"""Simulated cells as rows, for the tracker and the learner."""

import numpy as np

from gateway.cell.cell_file import load_cell
from gateway.cell.prior import Prior
from gateway.estimation.tracking.lead import Leader
from gateway.simulation.pack import Defects, SimulatedPack
from gateway.values.sample import Sample

RATED_AH = 100.0


def sample(elapsed_s, current_a, voltage_v, after_gap=False, temperature_c=25.0):
    values = elapsed_s, current_a, 0, not after_gap, 0, current_a, 0, voltage_v, temperature_c
    return Sample(*np.array(values, dtype=float)[:, None], after_gap)


class Life:
    """One simulated cell, read every minute by a leader that knows only what it is `told`."""

    def __init__(self, cell, told, soc, true_ah=RATED_AH, offset_a=0.0, limits_v=(None, None)):
        self.truth = SimulatedPack(load_cell(cell, true_ah), 1, soc, 1, Defects({0: 1.0}, {0: 1.0}))
        self.truth.soc[:] = soc
        self.prior = Prior.of(load_cell(told, RATED_AH), *limits_v)
        self.leader, self.offset_a = Leader(self.prior, None, 0.001), offset_a
        self.time_s, self.leads, self.socs = 0.0, [], []
        self._random = np.random.default_rng(0)

    def step(self, current_a, elapsed_s=60.0, voltage_v=None, after_gap=False):
        self.time_s += elapsed_s
        self.truth.advance(0, elapsed_s, current_a)
        if voltage_v is None:
            voltage_v = self.truth.voltage_v(current_a)[0] + self._random.normal(0, 0.0005)
        seen = sample(elapsed_s, current_a + self.offset_a, voltage_v, after_gap)
        self.leads.append(self.leader.step(self.time_s, seen, 0.0))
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
    def error(self):
        return self.leads[-1].shared.mean[0] - self.truth.soc[0]

    @property
    def band(self):
        lead = self.leads[-1]
        hidden = lead.knowledge.hidden_variance(lead.shared.mean[0])
        return 1.96 * np.sqrt(lead.shared.covariance[0, 0] + hidden)

    @property
    def rows(self):
        return np.array([lead.row for lead in self.leads if lead.row])
