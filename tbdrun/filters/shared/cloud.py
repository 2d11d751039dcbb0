"""Weighted particles: their total weight, their estimate, and resampling."""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from tbdrun.arrays import STATE_SIZE, Array, Places
from tbdrun.filters.kernels import clouds, modes
from tbdrun.models.sensors import Sensor
from tbdrun.numerics.random import Random


class Group(NamedTuple):
    """Particles whose weights are exp(log_weights + log_scale). The scale is float64 and may be huge."""

    states: Array
    cells: Places
    log_weights: Array
    log_scale: float = 0.0

    def times(self, log_factor: float) -> "Group":
        return Group(self.states, self.cells, self.log_weights, self.log_scale + log_factor)


class Parents(NamedTuple):
    indices: Array  # within the first group, and then within the second
    of_first: int


class Cloud:
    """One or two groups of particles, such as continuing and newborn, as one distribution. They are never joined."""

    def __init__(self, groups: list[Group], rows: Array, power: float = 1.0) -> None:
        """`rows` are those in which particles differ. The weights are raised to `power`."""
        self.groups = groups
        self.rows = rows
        self.first = first = groups[0]
        self.second = second = groups[1] if len(groups) > 1 else _no_group(len(first.states), len(first.cells))
        self.weights = np.empty(first.log_weights.size + second.log_weights.size, np.float32)
        self.log_total, self.ess, self.scales, self.shares, self._heaviest = clouds.combine(
            first.log_weights, second.log_weights, (first.log_scale, second.log_scale), power, self.weights
        )

    def mean(self) -> list[float]:
        """The mean state, and then the RMS distance of the positions from it."""
        found = np.empty(STATE_SIZE + 1)
        states = (self.first.states, self.second.states)
        clouds.moments(*states, self.rows, self.weights, self.scales, 1.0, self._heaviest, found)
        return found.tolist()

    def mode(self, sensor: Sensor) -> list[float]:
        """The same around the place in the frame with the most weight."""
        near = np.empty_like(self.weights)
        if len(sensor.shape) == 2:
            cells = (self.first.cells, self.second.cells)
            share = clouds.near_densest(*cells, self.weights, self.scales, sensor.shape, _reach(sensor), near)
        else:
            share = self._near_densest_in_layers(sensor, near)
        found = np.empty(STATE_SIZE + 1)
        states = (self.first.states, self.second.states)
        clouds.mode_moments(*states, self.rows, self.weights, near, self.scales, share, self._heaviest, found)
        return found.tolist()

    def select(self, count: int, random: Random) -> Parents:
        """By systematic resampling."""
        indices = np.empty(count, np.uint32)
        split = self.first.log_weights.size
        return Parents(
            indices, clouds.select(self.weights, split, self.scales, self.shares, random.generator.random(), indices)
        )

    def gather(self, parents: Parents) -> Array:
        """The children of these parents. Both are remembered, for smoothing."""
        states = np.empty((len(self.first.states), parents.indices.size), np.float32)
        clouds.gather(self.first.states, self.second.states, self.rows, *parents, states)
        self.parents = parents
        self.children = states
        return states

    def resample(self, count: int, random: Random) -> Array:
        return self.gather(self.select(count, random))

    def _near_densest_in_layers(self, sensor: Sensor, near: Array) -> float:
        split = [self.first.log_weights.size]
        parts = list(zip(self.groups, np.split(self.weights, split), np.split(near, split), self.scales, strict=False))
        histogram = np.zeros(sensor.shape, np.float32)
        for group, weights, _, scale in parts:
            modes.add_to_cube(group.cells, weights, scale, histogram)
        row, column, layer = modes.densest_in_cube(histogram)
        down, across, deep = _reach(sensor)
        share = 0.0
        for group, weights, kept, scale in parts:
            rows, columns, layers = group.cells
            modes.keep_near(rows, columns, weights, row, column, (down, across), kept)
            share += scale * modes.keep_near(layers, layers, kept, layer, layer, (deep, deep), kept)
        return share


@cache
def _no_group(rows: int, axes: int) -> Group:
    nothing = np.zeros(0, np.float32)
    return Group(np.zeros((rows, 0), np.float32), (nothing,) * axes, nothing)


@lru_cache(16)
def _reach(sensor: Sensor) -> Any:
    """How many cells from its centre a mode extends, on each axis."""
    return tuple(0.5 if sensor.whole_cells else size // 2 + 1.5 for size in sensor.default_window())
