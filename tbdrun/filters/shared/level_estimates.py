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
        self._tolerance = _CLUTTER_EDGE_SIGMAS / (2 * math.sqrt(gamma_shape))  # the root halves the relative error
        axes = [ROW] if model.sensor.measures_range else np.flatnonzero(np.array(self.frame.shape) > 1).tolist()
        self._redundancy = np.repeat([_cells_per_sample(model, axis) for axis in axes], 2)
        self._ends = {axis: _reference_ends(model, axis) for axis in axes}

    def __call__(self, powers: Array) -> tuple[Array, Array]:
        """Return the levels and the counts, in the shape of `powers`."""
        sides = np.empty((2, len(self._ends), 2, powers.size), np.float32)
        for (axis, ends), sums, cells in zip(self._ends.items(), *sides, strict=True):
            shape = (math.prod(powers.shape[:axis]), powers.shape[axis], -1)
            kernels.side_sums(powers.reshape(shape), ends, sums.reshape(2, *shape), cells.reshape(2, *shape))
        levels, counts = np.empty((2, powers.size), np.float32)
        sums, cells = sides.reshape(2, -1, powers.size)
        kernels.combine_sides(sums, cells, self._redundancy, self._tolerance, levels, counts)
        return levels.reshape(powers.shape), counts.reshape(powers.shape)


def _reference_ends(model: Model, axis: int) -> Array:
    """Return the first and the stop of the reference cells before each cell, and of those after it, as (4, cells).

    The guard cells keep a target's main lobe out of the reference cells of any cell in it.
    """
    cells = model.frame.shape[axis]
    guard = min(model.sensor.default_window()[axis] - 1, cells // 4)
    reach = guard + round(REFERENCE_CELLS * _cells_per_sample(model, axis))
    if wraps := model.frame.periods[axis] > 0:
        reach = min(reach, (cells - 1) // 2)
    ends = np.arange(cells) + np.array([[-reach], [-guard], [guard + 1], [reach + 1]])
    return np.asarray(cells + ends if wraps else np.clip(ends, 0, cells))


def _cells_per_sample(model: Model, axis: int) -> float:
    """Return how many cells along an axis hold as much as one independent cell: the sum of the powers' correlation."""
    transform = model.noise.axis_transforms[axis] if model.noise.axis_transforms else None
    if transform is None:
        return 1.0
    reach = (transform.cells - 1) // 2
    return float(np.sum(transform.correlation(np.arange(-reach, reach + 1)) ** 2))
