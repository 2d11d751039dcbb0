"""Causal estimates of each cell's noise level: from its earlier frames, or from its neighbours in this one.

Each takes the powers of a frame, and gives the mean of the reference cells and their effective number. The cell under
test is never among them.
"""

import math

import numpy as np

from tbdrun.arrays import ROW, Array
from tbdrun.filters.kernels import levels as kernels
from tbdrun.models.model import Model

MEMORY = 100  # frames of a clutter map
REFERENCE_CELLS = 16  # independent ones, on each side of the cell under test
_CLUTTER_EDGE_SIGMAS = 4.0  # by which two sides must differ before the greater is taken


class ClutterMap:
    """The running mean of each cell over earlier frames."""

    def __init__(self, model: Model) -> None:
        self.levels, self.counts, self.frames = np.zeros((3, math.prod(model.frame.shape)), np.float32)

    def __call__(self, powers: Array) -> tuple[Array, Array]:
        """Return the levels and the counts, in the shape of `powers`, and then learn from those."""
        found = self.levels.reshape(powers.shape).copy(), self.counts.reshape(powers.shape).copy()
        kernels.learn(powers.ravel(), self.levels, self.counts, self.frames, float(MEMORY))
        return found


class NeighbourAverage:
    """Cell averaging over the reference cells before and after a cell, with the greatest side at a clutter edge.

    A sensor that measures range looks along range alone, so that a ridge at one Doppler is its own reference. Any other
    looks along each axis.
    """

    def __init__(self, model: Model, gamma_shape: float) -> None:
        self.frame = model.frame
        self.gamma_shape = gamma_shape
        axes = [ROW] if model.sensor.measures_range else np.flatnonzero(np.array(self.frame.shape) > 1).tolist()
        self._redundancy = {axis: _cells_per_sample(model, axis) for axis in axes}
        self._ends = {axis: self._reference_ends(axis, model.sensor.default_window()[axis] - 1) for axis in axes}
        self._whole_counts = self._side_sums(np.ones(self.frame.shape, np.float32))

    def __call__(self, powers: Array) -> tuple[Array, Array]:
        """Return the levels and the counts, in the shape of `powers`."""
        is_known = powers == powers
        is_whole = is_known.all()
        cells = self._whole_counts if is_whole else self._side_sums(is_known)
        sums = self._side_sums(powers if is_whole else np.where(is_known, powers, 0))
        redundancy = np.repeat(list(self._redundancy.values()), 2).reshape(-1, *[1] * powers.ndim).astype(np.float32)
        counts = np.maximum(cells / redundancy, np.minimum(cells, 1))
        means = sums / np.maximum(cells, 1)
        total = counts.sum(axis=0)
        levels = (means * counts).sum(axis=0) / np.maximum(total, 1)
        # A side's share of the sum has a beta distribution, whose root is near enough to Gaussian.
        deviations = np.sqrt(np.maximum(1 / np.maximum(counts, 1) - 1 / np.maximum(total, 1), 0) / self.gamma_shape)
        is_low = np.sqrt(means) < np.sqrt(levels) * (1 - _CLUTTER_EDGE_SIGMAS / 2 * deviations) - 1e-15
        is_high = np.sqrt(means) > np.sqrt(levels) * (1 + _CLUTTER_EDGE_SIGMAS / 2 * deviations) + 1e-15
        is_edge = ((is_low | is_high) & (counts > 0) & (counts < total)).any(axis=0)
        if is_edge.any():
            greatest = means[:, is_edge].argmax(axis=0)[None]
            levels[is_edge], total[is_edge] = (
                np.take_along_axis(one[:, is_edge], greatest, 0) for one in (means, counts)
            )
        return levels, total

    def _reference_ends(self, axis: int, guard: int) -> Array:
        """Return the first and the stop of the cells before each cell, and of those after it, as (4, cells)."""
        cells = self.frame.shape[axis]
        guard = min(guard, cells // 4)
        reach = guard + round(REFERENCE_CELLS * self._redundancy[axis])
        if self.frame.periods[axis]:
            reach = min(reach, (cells - 1) // 2)
            return np.asarray(cells + np.arange(cells) + np.array([[-reach], [-guard], [guard + 1], [reach + 1]]))
        return np.asarray(
            np.clip(np.arange(cells) + np.array([[-reach], [-guard], [guard + 1], [reach + 1]]), 0, cells)
        )

    def _side_sums(self, values: Array) -> Array:
        """Return the sums over the reference cells on each side of each cell, as (sides, *shape)."""
        sides = []
        for axis, ends in self._ends.items():
            lines = np.moveaxis(values, axis, 0)
            lines = np.concatenate([lines] * 3) if self.frame.periods[axis] else lines
            running = np.zeros((len(lines) + 1, *lines.shape[1:]))
            lines.cumsum(axis=0, dtype=np.float64, out=running[1:])
            sides += [np.moveaxis(running[stop] - running[first], 0, axis) for first, stop in (ends[:2], ends[2:])]
        return np.maximum(np.array(sides, np.float32), 0)


def _cells_per_sample(model: Model, axis: int) -> float:
    """Return how many cells along an axis hold as much as one independent cell: the sum of the powers' correlation."""
    transform = model.noise.axis_transforms[axis] if model.noise.axis_transforms else None
    if transform is None:
        return 1.0
    reach = (transform.cells - 1) // 2
    return float(np.sum(transform.correlation(np.arange(-reach, reach + 1)) ** 2))
