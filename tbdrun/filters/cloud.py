"""Weighted particles: their total weight, their estimate, and resampling."""

import math
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import Array, X, Y
from tbdrun.filters.kernels import modes
from tbdrun.models.sensors import Sensor
from tbdrun.numerics import weights as sampling
from tbdrun.numerics.random import Random


class Group(NamedTuple):
    """Particles whose weights are exp(log_weights + log_scale). The scale is float64 and may be huge."""

    states: Array
    cells: tuple[Array, Array]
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
        self.groups, self.rows = groups, rows
        self.weights = [np.empty_like(group.log_weights) for group in groups]
        found = [sampling.exponentiate(g.log_weights, power, w) for g, w in zip(groups, self.weights, strict=True)]
        levels = [power * (part[1] + group.log_scale) for group, part in zip(groups, found, strict=True)]
        top = max(levels)
        scales = [math.exp(level - top) for level in levels]
        total = squares = 0.0
        for scale, (_, _, weight_sum, square_sum) in zip(scales, found, strict=True):
            total, squares = total + scale * weight_sum, squares + scale * scale * square_sum
        self.log_total, self.ess = top + math.log(total), total * total / squares
        self.scales = [scale / total for scale in scales]
        self.shares = [scale * part[2] for scale, part in zip(self.scales, found, strict=True)]
        self._heaviest = groups[levels.index(top)].states[:, found[levels.index(top)][0]]

    def mean(self) -> tuple[list[float], float]:
        """The mean state, and the RMS distance of the positions from it."""
        return self._moments(self.weights, 1.0)

    def mode(self, sensor: Sensor) -> tuple[list[float], float]:
        """The mean state around the place in the frame with the most weight, and the RMS distance from it."""
        histogram = np.zeros(sensor.shape, np.float32)
        for group, weights, scale in zip(self.groups, self.weights, self.scales, strict=True):
            modes.add_to_histogram(*group.cells, weights, scale, histogram)
        centre = modes.densest_cell(histogram, not sensor.whole_cells)
        reach = (0.5, 0.5) if sensor.whole_cells else tuple(size // 2 + 1.5 for size in sensor.default_window())
        near = [modes.keep_near(*g.cells, w, *centre, *reach) for g, w in zip(self.groups, self.weights, strict=True)]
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
        offset, start, taken, parents = random.generator.random(), 0.0, 0, []
        for weights, scale, share in zip(self.weights, self.scales, self.shares, strict=True):
            end = start + share * count
            children = min(math.ceil(end - offset), count) - taken if end < count - 1e-6 else count - taken
            parents.append(sampling.systematic(weights, scale * count, min(taken + offset - start, 1 - 1e-6), children))
            start, taken = end, taken + children
        return parents

    def gather(self, parents: list[Array]) -> Array:
        states = np.empty((len(self.groups[0].states), sum(map(len, parents))), np.float32)
        at = 0
        for group, chosen in zip(self.groups, parents, strict=True):
            sampling.take_columns(group.states, self.rows, chosen, states, at)
            at += len(chosen)
        return states

    def resample(self, count: int, random: Random) -> Array:
        return self.gather(self.select(count, random))

    def _moments(self, weights: list[Array], total: float) -> tuple[list[float], float]:
        # About the heaviest particle, so that float32 resolves a spread of metres at a range of kilometres.
        sums = np.zeros((3, self._heaviest.size))
        sums[0] = self._heaviest
        for group, part, scale in zip(self.groups, weights, self.scales, strict=True):
            if scale * part.size > 1e-9 * total:
                sampling.add_moments(group.states, self.rows, part, scale / total, sums)
        origin, first, second = sums.tolist()
        variance = second[X] - first[X] ** 2 + second[Y] - first[Y] ** 2
        return [origin[row] + first[row] for row in range(5)], math.sqrt(max(variance, 0))
