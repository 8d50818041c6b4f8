"""Piecewise-linear tables over SoC and temperature, as terms of a linear regression."""

from dataclasses import dataclass

import numpy as np

from gateway.core.arrays import Floats, Ints


def hats(values: Floats, knots: Floats) -> tuple[Ints, Floats]:
    """For each value, the knots on either side and their weights."""
    if len(knots) == 1:
        return np.zeros((len(values), 1), dtype=np.intp), np.ones((len(values), 1))
    left = np.clip(np.searchsorted(knots, values) - 1, 0, len(knots) - 2)
    share = np.clip((values - knots[left]) / np.diff(knots)[left], 0, 1)
    return np.column_stack([left, left + 1]), np.column_stack([1 - share, share])


def steps(count: int) -> Floats:
    return np.diff(np.eye(count), axis=0)


def bends(knots: Floats) -> Floats:
    """Second differences on uneven knots."""
    if len(knots) < 3:
        return np.zeros((0, len(knots)))
    widths = np.diff(knots)
    slopes = steps(len(knots)) / widths[:, None]
    return np.asarray(np.diff(slopes, axis=0) * ((widths[1:] + widths[:-1]) / 2)[:, None])


@dataclass(frozen=True)
class Grid:
    soc: Floats
    temperature_c: Floats

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.temperature_c), len(self.soc)

    @property
    def size(self) -> int:
        return len(self.temperature_c) * len(self.soc)

    def basis(self, soc: Floats, temperature_c: Floats) -> tuple[Ints, Floats]:
        columns, column_weights = hats(soc, self.soc)
        rows, row_weights = hats(temperature_c, self.temperature_c)
        index = rows[:, :, None] * len(self.soc) + columns[:, None, :]
        weights = row_weights[:, :, None] * column_weights[:, None, :]
        return index.reshape(len(soc), -1), weights.reshape(len(soc), -1)

    def resample(self, table: Floats, onto: "Grid") -> Floats:
        soc, temperature_c = np.meshgrid(onto.soc, onto.temperature_c)
        index, weights = self.basis(soc.ravel(), temperature_c.ravel())
        return np.asarray((table.ravel()[index] * weights).sum(axis=1).reshape(onto.shape))

    def prior(self, soc_sigma: float, temperature_sigma: float, size_sigma: float) -> Floats:
        """The information matrix of a table that is smooth, except on the knee near empty."""
        temperatures, socs = self.shape
        leeway = np.where(self.soc[1:] <= 0.15, 0.3, 1)[:, None]
        along_soc = np.kron(np.eye(temperatures), leeway * steps(socs)) / soc_sigma
        changes = np.vstack([bends(self.temperature_c), 0.3 * steps(temperatures)])
        along_temperature = np.kron(changes, np.eye(socs)) / temperature_sigma
        return np.asarray(
            along_soc.T @ along_soc
            + along_temperature.T @ along_temperature
            + np.eye(self.size) / size_sigma**2
        )
