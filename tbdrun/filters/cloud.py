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
    cells: Array
    log_weights: Array
    log_scale: float = 0.0

    def times(self, log_factor: float) -> "Group":
        return Group(self.states, self.cells, self.log_weights, self.log_scale + log_factor)


class Cloud:
    """Groups of particles, such as continuing and newborn, as one distribution. They are never copied together.

    Particle i of group g has the normalised weight `scales[g] * weights[g][i]`.
    """

    def __init__(self, groups: list[Group], power: float = 1.0) -> None:
        self.groups, self.power = groups, power
        peaks = [float(group.log_weights.max()) for group in groups]
        parts = [sampling.exponentiate(g.log_weights, peak, power) for g, peak in zip(groups, peaks, strict=True)]
        self.weights, totals, squares = zip(*parts, strict=True)
        levels = [power * (peak + group.log_scale) for group, peak in zip(groups, peaks, strict=True)]
        scales = [math.exp(level - max(levels)) for level in levels]
        total = sum(scale * part for scale, part in zip(scales, totals, strict=True))
        self.log_total = max(levels) + math.log(total)
        self.scales = [scale / total for scale in scales]
        self.shares = [scale * part for scale, part in zip(self.scales, totals, strict=True)]
        self.ess = 1 / sum(scale**2 * part for scale, part in zip(self.scales, squares, strict=True))

    def mean(self) -> tuple[Array, float]:
        """The mean state, and the RMS distance of the positions from it."""
        mean, variance = self._moments(self.weights, 1.0)
        return mean, math.sqrt(variance[X] + variance[Y])

    def mode(self, sensor: Sensor) -> tuple[Array, float]:
        """The mean state around the place in the frame with the most weight, and the RMS distance from it."""
        histogram = np.zeros(sensor.shape, np.float32)
        for group, weights, scale in zip(self.groups, self.weights, self.scales, strict=True):
            modes.add_to_histogram(group.cells, weights, scale, histogram)
        centre = modes.densest_cell(histogram, not sensor.whole_cells)
        reach = (0.5, 0.5) if sensor.whole_cells else tuple(size // 2 + 1.5 for size in sensor.default_window())
        near = [modes.keep_near(g.cells, w, *centre, *reach) for g, w in zip(self.groups, self.weights, strict=True)]
        share = sum(scale * total for scale, (_, total) in zip(self.scales, near, strict=True))
        mean, spread = self.mean()
        if share < 1e-12:  # every particle has left the frame
            return mean, spread
        mode, _ = self._moments(tuple(weights for weights, _ in near), share)
        return mode, math.hypot(spread, mode[X] - mean[X], mode[Y] - mean[Y])

    def select(self, count: int, random: Random) -> list[Array]:
        """Systematic resampling: for each group, the indices of the parents in it."""
        offset, start, taken, parents = random.generator.random(), 0.0, 0, []
        for weights, scale, share in zip(self.weights, self.scales, self.shares, strict=True):
            end = start + share * count
            children = min(math.ceil(end - offset), count) - taken if end < count - 1e-6 else count - taken
            spacing = 1 / (scale * count) if scale else math.inf
            parents.append(sampling.systematic(weights, spacing, min(taken + offset - start, 1 - 1e-9), children))
            start, taken = end, taken + children
        return parents

    def gather(self, parents: list[Array]) -> Array:
        states = np.empty((len(self.groups[0].states), sum(map(len, parents))), np.float32)
        at = 0
        for group, chosen in zip(self.groups, parents, strict=True):
            sampling.take_columns(group.states, chosen, states, at)
            at += len(chosen)
        return states

    def resample(self, count: int, random: Random) -> Array:
        return self.gather(self.select(count, random))

    def _moments(self, weights: tuple[Array, ...], total: float) -> tuple[Array, Array]:
        # About a heavy particle, so that float32 resolves a spread of metres at a range of kilometres.
        heaviest = self.shares.index(max(self.shares))
        origin = self.groups[heaviest].states[:5, self.weights[heaviest].argmax()].copy()
        sums = np.zeros((2, 5))
        for group, part, scale in zip(self.groups, weights, self.scales, strict=True):
            sampling.add_moments(group.states, part, scale / total, origin, sums)
        return origin + sums[0], np.maximum(sums[1] - sums[0] ** 2, 0)
