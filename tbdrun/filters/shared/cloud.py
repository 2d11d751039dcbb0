"""Weighted particles: their total weight, their estimate, and resampling."""

import math
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import STATE_SIZE, Array, Places
from tbdrun.filters.kernels import clouds, modes
from tbdrun.models.sensors import Sensor
from tbdrun.numerics import weights as sampling
from tbdrun.numerics.random import Random

_SIDE = 0.75  # the weight of a neighbouring cell in the search for a mode


@dataclass(slots=True)
class Group:
    """Particles whose weights are exp(log_weights + log_scale). The scale is float64 and may be huge."""

    states: Array
    cells: Places
    log_weights: Array
    log_scale: float = 0.0

    def times(self, log_factor: float) -> "Group":
        """Scale the weights, in place."""
        self.log_scale += log_factor
        return self


class Cloud:
    """One or two groups of particles, such as continuing and newborn, as one distribution. They are never joined."""

    def __init__(self, groups: list[Group], varying: int) -> None:
        """`varying` has the `row_bits` of the rows in which particles differ."""
        self.groups = groups
        self.varying = varying
        self.first = first = groups[0]
        self.second = second = groups[1] if len(groups) > 1 else _no_group(len(first.states), len(first.cells))
        self.weights = np.empty(first.log_weights.size + second.log_weights.size, np.float32)
        self.log_total, self.ess, self.scales, self._share, self._heaviest = clouds.combine(
            first.log_weights, second.log_weights, (first.log_scale, second.log_scale), 1.0, self.weights
        )

    def mean(self) -> list[float]:
        """The mean state, and then the RMS distance of the positions from it."""
        return self._moments(self.weights, 1.0)

    def mode(self, sensor: Sensor) -> list[float]:
        """The same around the place in the frame with the most weight."""
        geometry, side = _histogram_of(sensor)
        near = np.empty(self.weights.size, np.float32)
        share = modes.near_densest(self.first.cells, self.second.cells, self.weights, self.scales, geometry, side, near)
        return self._moments(near, share) if share > 1e-12 else self.mean()  # every particle may have left the frame

    def resample(self, count: int, random: Random, power: float = 1.0) -> Array:
        """Children, by systematic resampling of the weights to this power.

        They are remembered, with their `parents`: `of_first` indices within the first group, and then the second's.
        """
        return self.sample(count, random.generator.random(), power)

    def sample(self, count: int, offset: float = 0.5, power: float = 1.0) -> Array:
        """`resample`, given its one uniform draw."""
        first = self.first
        second = self.second
        weights = self.weights
        scales = self.scales
        share = self._share
        if power != 1:
            weights = np.empty(weights.size, np.float32)
            log_scales = (first.log_scale, second.log_scale)
            _, _, scales, share, _ = clouds.combine(first.log_weights, second.log_weights, log_scales, power, weights)
        self.parents = parents = np.zeros(count + 1, np.uint32)
        self.of_first = sampling.select(weights, first.log_weights.size, scales, share, offset, parents)
        self.children = children = np.empty((len(first.states), count), np.float32)
        sampling.take_columns(first.states, second.states, self.varying, parents, self.of_first, children)
        return children

    def _moments(self, near: Array, share: float) -> list[float]:
        found = np.empty(STATE_SIZE + 1)
        first = self.first.states
        second = self.second.states
        clouds.moments(first, second, self.varying, self.weights, near, self.scales, share, self._heaviest, found)
        return found.tolist()


class _Histogram(NamedTuple):
    geometry: Array
    side: float


@cache
def _no_group(rows: int, axes: int) -> Group:
    nothing = np.zeros(0, np.float32)
    return Group(np.zeros((rows, 0), np.float32), (nothing,) * axes, nothing)


@lru_cache(16)
def _histogram_of(sensor: Sensor) -> _Histogram:
    geometry = np.empty((len(sensor.shape), 3))
    for axis, window in enumerate(sensor.default_window()):
        geometry[axis, modes.CELLS] = sensor.shape[axis]
        geometry[axis, modes.STRIDE] = math.prod(cells + 2 for cells in sensor.shape[axis + 1 :])
        geometry[axis, modes.REACH] = 0.5 if sensor.whole_cells else window // 2 + 1.5  # of a mode, from its centre
    return _Histogram(geometry, 0.0 if sensor.whole_cells else _SIDE)
