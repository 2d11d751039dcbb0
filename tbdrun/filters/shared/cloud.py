"""Weighted particles: their total weight, their estimate, and resampling."""

import math
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import COLUMN, ROW, STATE_SIZE, Array, Places, X, Y
from tbdrun.filters.kernels import modes
from tbdrun.models.sensors import Sensor
from tbdrun.numerics import weights as sampling
from tbdrun.numerics.random import Random
from tbdrun.numerics.weights import Summary


class Group(NamedTuple):
    """Particles whose weights are exp(log_weights + log_scale). The scale is float64 and may be huge."""

    states: Array
    cells: Places
    log_weights: Array
    log_scale: float = 0.0

    def times(self, log_factor: float) -> "Group":
        return Group(self.states, self.cells, self.log_weights, self.log_scale + log_factor)


class Cloud:
    """Groups of particles, such as continuing and newborn, as one distribution. They are never copied together.

    Particle i of group g has the normalised weight `scales[g] * weights[g][i]`.
    """

    def __init__(self, groups: list[Group], rows: Array, power: float = 1.0) -> None:
        """`rows` are those in which particles differ. The weights are raised to `power`."""
        self.groups = groups
        self.rows = rows
        self.weights = [np.empty_like(group.log_weights) for group in groups]
        found = [
            Summary(*sampling.exponentiate(group.log_weights, power, weights))
            for group, weights in zip(groups, self.weights, strict=True)
        ]
        levels = [power * (summary.peak + group.log_scale) for group, summary in zip(groups, found, strict=True)]
        top = max(levels)
        scales = [math.exp(level - top) for level in levels]
        total = squares = 0.0
        for scale, summary in zip(scales, found, strict=True):
            total += scale * summary.weight_sum
            squares += scale * scale * summary.square_sum
        self.log_total = top + math.log(total)
        self.ess = total * total / squares
        self.scales = [scale / total for scale in scales]
        self.shares = [scale * summary.weight_sum for scale, summary in zip(self.scales, found, strict=True)]
        leader = levels.index(top)
        self._heaviest = groups[leader].states[:, found[leader].heaviest]

    def mean(self) -> tuple[list[float], float]:
        """The mean state, and the RMS distance of the positions from it."""
        return self._moments(self.weights, 1.0)

    def mode(self, sensor: Sensor) -> tuple[list[float], float]:
        """The mean state around the place in the frame with the most weight, and the RMS distance from it."""
        near = self._near_densest(sensor) if len(sensor.shape) == 2 else self._near_densest_in_layers(sensor)
        share = sum(scale * total for scale, (_, total) in zip(self.scales, near, strict=True))
        if share < 1e-12:  # every particle has left the frame
            return self.mean()
        mode, spread = self._moments([weights for weights, _ in near], share)
        if share < 1 - 1e-6:
            mean, spread = self.mean()
            spread = math.hypot(spread, mode[X] - mean[X], mode[Y] - mean[Y])
        return mode, spread

    def select(self, count: int, random: Random) -> list[Array]:
        """Systematic resampling: for each group, the indices of the parents in it."""
        offset = random.generator.random()
        start = 0.0
        taken = 0
        parents = []
        for weights, scale, share in zip(self.weights, self.scales, self.shares, strict=True):
            end = start + share * count
            children = min(math.ceil(end - offset), count) - taken if end < count - 1e-6 else count - taken
            parents.append(sampling.systematic(weights, scale * count, min(taken + offset - start, 1 - 1e-6), children))
            start = end
            taken = taken + children
        return parents

    def gather(self, parents: list[Array]) -> Array:
        """The children of these parents. Both are remembered, for smoothing."""
        states = np.empty((len(self.groups[0].states), sum(map(len, parents))), np.float32)
        at = 0
        for group, chosen in zip(self.groups, parents, strict=True):
            sampling.take_columns(group.states, self.rows, chosen, states, at)
            at += len(chosen)
        self.parents = parents
        self.children = states
        return states

    def resample(self, count: int, random: Random) -> Array:
        return self.gather(self.select(count, random))

    def _near_densest(self, sensor: Sensor) -> list[tuple[Array, float]]:
        """For each group, the weights with 0 away from the mode, and their sum."""
        histogram = np.zeros(sensor.shape, np.float32)
        for group, weights, scale in zip(self.groups, self.weights, self.scales, strict=True):
            rows, columns = group.cells
            modes.add_to_histogram(rows, columns, weights, scale, histogram)
        centre = modes.densest_cell(histogram, not sensor.whole_cells)
        down, across = (0.5, 0.5) if sensor.whole_cells else _reach(sensor)
        return [
            modes.keep_near(group.cells[ROW], group.cells[COLUMN], weights, *centre, down, across)
            for group, weights in zip(self.groups, self.weights, strict=True)
        ]

    def _near_densest_in_layers(self, sensor: Sensor) -> list[tuple[Array, float]]:
        histogram = np.zeros(sensor.shape, np.float32)
        for group, weights, scale in zip(self.groups, self.weights, self.scales, strict=True):
            modes.add_to_cube(group.cells, weights, scale, histogram)
        row, column, layer = modes.densest_in_cube(histogram)
        down, across, deep = _reach(sensor)
        near = []
        for group, weights in zip(self.groups, self.weights, strict=True):
            rows, columns, layers = group.cells
            kept, _ = modes.keep_near(rows, columns, weights, row, column, down, across)
            near.append(modes.keep_near(layers, layers, kept, layer, layer, deep, deep))
        return near

    def _moments(self, weights: list[Array], total: float) -> tuple[list[float], float]:
        # About the heaviest particle, so that float32 resolves a spread of metres at a range of kilometres.
        sums = np.zeros((3, self._heaviest.size))
        sums[sampling.ORIGIN] = self._heaviest
        for group, part, scale in zip(self.groups, weights, self.scales, strict=True):
            if scale * part.size > 1e-9 * total:
                sampling.add_moments(group.states, self.rows, part, scale / total, sums)
        origin, first, second = sums.tolist()
        variance = second[X] - first[X] ** 2 + second[Y] - first[Y] ** 2
        return [origin[row] + first[row] for row in range(STATE_SIZE)], math.sqrt(max(variance, 0))


def _reach(sensor: Sensor) -> list[float]:
    """How many cells from its centre a mode extends, on each axis."""
    return [size // 2 + 1.5 for size in sensor.default_window()]
