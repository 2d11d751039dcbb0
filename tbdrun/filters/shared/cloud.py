"""A cloud of weighted particles: its total weight, its point estimates, and resampling."""

import math
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from tbdrun.arrays import STATE_SIZE, Array, Positions
from tbdrun.filters.kernels import clouds, modes
from tbdrun.models.sensors import Sensor
from tbdrun.numerics import weights as sampling
from tbdrun.numerics.random import Random

_NEIGHBOUR_WEIGHT = 0.75  # in the smoothing of the histogram in which the mode is sought


@dataclass(slots=True)
class Group:
    """Particles (rows, n) whose weights are exp(log_weights + log_scale). The scale is float64 and may be huge."""

    states: Array
    cells: Positions  # the positions in the frame
    log_weights: Array
    log_scale: float = 0.0

    def times(self, log_factor: float) -> "Group":
        """Multiply the weights by exp(log_factor) in place, and return the group."""
        self.log_scale += log_factor
        return self


class Cloud:
    """One or two groups of particles, such as continuing and newborn, as one distribution.

    For speed the groups are never concatenated. `log_total` is the log of the summed weights, and `ess` the effective
    sample size.
    """

    def __init__(self, groups: list[Group], varying: int) -> None:
        """`varying` has the `row_bits` of the rows in which particles differ."""
        self.groups = groups
        self.varying = varying
        self.first = first = groups[0]
        self.second = second = groups[1] if len(groups) > 1 else _empty_group(len(first.states), len(first.cells))
        self.weights = np.empty(first.log_weights.size + second.log_weights.size, np.float32)
        self.log_total, self.ess, self.scales, self._first_share, self._heaviest = clouds.combine(
            first.log_weights, second.log_weights, (first.log_scale, second.log_scale), 1.0, self.weights
        )

    def mean(self, sensor: Sensor) -> list[float]:
        """Return the five components of the mean state, and then the RMS distance of the positions from it."""
        return self._moments(self.weights, 1.0, self._heaviest, sensor)

    def mode(self, sensor: Sensor) -> list[float]:
        """Return the same as `mean` for the dominant mode: the mean of the particles near the heaviest cell."""
        geometry, neighbour_weight = _histogram_of(sensor)
        near = np.empty(self.weights.size, np.float32)
        positions = (self.first.cells, self.second.cells)
        share = modes.select_mode(*positions, self.weights, self.scales, geometry, neighbour_weight, near)
        if share <= 1e-12:  # every particle may have left the frame
            return self.mean(sensor)
        if not sensor.frame_geometry.wraps:
            return self._moments(near, share, self._heaviest, sensor)
        for axis in sensor.alias_axes:  # the mean of two aliases is no state at all
            both = (self.first.cells[axis], self.second.cells[axis])
            share = modes.keep_heaviest_alias(*both, self.scales, geometry[axis, modes.PERIOD], near)
        return self._moments(near, share, int(near.argmax()), sensor)

    def resample(self, count: int, random: Random, power: float = 1.0) -> Array:
        """Return states (rows, count), by systematic resampling of the weights to this power.

        They are kept as `children`, with their `parents`: `from_first` indices within the first group, and then the
        second's.
        """
        return self.sample(count, random.generator.random(), power)

    def sample(self, count: int, offset: float = 0.5, power: float = 1.0) -> Array:
        """Do as `resample` does, with `offset` as its one uniform draw."""
        first = self.first
        second = self.second
        weights = self.weights
        scales = self.scales
        share = self._first_share
        if power != 1:
            weights = np.empty(weights.size, np.float32)
            log_scales = (first.log_scale, second.log_scale)
            _, _, scales, share, _ = clouds.combine(first.log_weights, second.log_weights, log_scales, power, weights)
        self.parents = parents = np.zeros(count + 1, np.uint32)
        self.from_first = sampling.select(weights, first.log_weights.size, scales, share, offset, parents)
        self.children = children = np.empty((len(first.states), count), np.float32)
        sampling.take_columns(first.states, second.states, self.varying, parents, self.from_first, children)
        return children

    def _moments(self, near: Array, share: float, origin: int, sensor: Sensor) -> list[float]:
        found = np.empty(STATE_SIZE + 1)
        states = (self.first.states, self.second.states)
        clouds.moments(*states, self.varying, self.weights, near, self.scales, share, origin, _periods(sensor), found)
        return found.tolist()


@lru_cache(16)
def _periods(sensor: Sensor) -> Array:
    """Return the period of each common row of the state, or 0, as (5,)."""
    periods = np.zeros(STATE_SIZE)
    for row, _, period in sensor.parameters.periodic_rows:
        periods[row] = period
    return periods


@cache
def _empty_group(rows: int, axes: int) -> Group:
    nothing = np.zeros(0, np.float32)
    return Group(np.zeros((rows, 0), np.float32), (nothing,) * axes, nothing)


@lru_cache(16)
def _histogram_of(sensor: Sensor) -> tuple[Array, float]:
    """Return the `geometry` and the `neighbour_weight` of `modes.select_mode`."""
    geometry = np.empty((len(sensor.shape), 4))
    geometry[:, modes.PERIOD] = sensor.frame_geometry.periods
    for axis, window in enumerate(sensor.default_window()):
        geometry[axis, modes.CELLS] = sensor.shape[axis]
        geometry[axis, modes.STRIDE] = math.prod(cells + 2 for cells in sensor.shape[axis + 1 :])
        geometry[axis, modes.REACH] = 0.5 if sensor.whole_cells else window // 2 + 1.5  # of a mode, from its centre
    return geometry, 0.0 if sensor.whole_cells else _NEIGHBOUR_WEIGHT
