"""The geometry of a frame: its axes, its edges, and the difference of two positions in it."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from tbdrun.arrays import HIGH, LOW, Array

_AXIS_NAMES = ("row", "column", "layer")
MOST_AXES = len(_AXIS_NAMES)
_NO_EDGE = 1e30


def wrapped_difference(steps: Any, period: Any) -> Any:
    """Return the steps reduced to within half a period of 0. A period of 0 marks an axis that does not wrap."""
    if not isinstance(period, np.ndarray):
        return steps - period * np.rint(steps / period) if period else steps
    return steps - period * np.rint(steps / np.where(period, period, np.inf))


class FrameGeometry:
    """A sensor's frame as the models hold it. An axis that `sensor.cells` leaves out comes first, with one cell.

    A position is in cells, with a cell's centre at an integer. An array of positions has a row for each axis.
    `cell_edges` (axes, 2) holds the outer edges of the first and last cells.
    `low` and `high` start as copies of them, which a sensor may narrow, as the radar does to leave out negative ranges.

    An axis that wraps has its number of cells in `periods` (axes,), and the others have 0. A position on it is any
    number, and shows in the frame modulo the period, so that a path stays continuous across the seam.
    """

    def __init__(self, shape: tuple[int, ...], wraps: Sequence[bool] = ()) -> None:
        self.shape = shape
        self.axes = len(shape)
        self.axis_names = _AXIS_NAMES[: self.axes]
        self.cell_edges = np.array([(-0.5, cells - 0.5) for cells in shape])
        self.low: Array = self.cell_edges[:, LOW].copy()
        self.high: Array = self.cell_edges[:, HIGH].copy()
        self.periods = np.array(shape) * np.array([*[False] * (self.axes - len(wraps)), *wraps])
        self.wraps = bool(self.periods.any())

    @property
    def limits(self) -> Array:
        """The `low` and `high` positions as (axes, 2), which on an axis that wraps are out of any target's reach."""
        return self.without_seams(np.column_stack([self.low, self.high]))

    def without_seams(self, edges: Array) -> Array:
        """Return the edges (axes, 2) with those of the axes that wrap moved out of reach."""
        return np.where(self.periods[:, None], [-_NO_EDGE, _NO_EDGE], edges)

    def contains(self, positions: Array) -> Array:
        """Return whether each of the positions (axes, n) lies within the edges, as (n,). NaN does not."""
        low, high = self.limits.T if self.wraps else (self.low, self.high)
        return np.asarray(((positions >= low[:, None]) & (positions <= high[:, None])).all(axis=0))

    def difference(self, positions: Array, origins: Array) -> Array:
        """Return the shortest displacement from each origin to each position. Both are (axes, ...), and broadcast."""
        steps = np.asarray(positions - origins)
        return np.asarray(wrapped_difference(steps.T, self.periods).T) if self.wraps else steps

    def difference_along(self, axis: int, positions: Array | float, origins: Array | float) -> Array:
        """Return one axis of `difference`, for coordinates on that axis alone. They broadcast."""
        steps = np.asarray(positions - origins)
        return np.asarray(wrapped_difference(steps, self.periods[axis])) if self.wraps else steps

    def wrapped(self, positions: Array) -> Array:
        """Return the positions (axes, ...) as they show in the frame."""
        if not self.wraps:
            return positions
        laps = np.floor((positions.T + 0.5) / np.where(self.periods, self.periods, np.inf))
        return np.asarray((positions.T - self.periods * laps).T, positions.dtype)

    def extended(self, frames: Array, margins: Any) -> tuple[Array, Any]:
        """Return frames (..., *shape) continued by `margins` cells past each seam, and the index that undoes that."""
        inner = []
        for axis, margin in enumerate((self.periods > 0) * margins if self.wraps else (), -self.axes):
            inner.append(slice(margin, margin + self.shape[axis]))
            if margin:
                frames = frames.take(np.arange(-margin, self.shape[axis] + margin), axis, mode="wrap")
        return frames, (..., *inner)

    def nearest_cell(self, positions: Array) -> Array:
        """Return the centre of the frame's cell that is nearest each of the positions (axes, n), as (axes, n)."""
        last = np.array(self.shape)[:, None] - 1
        cells = np.rint(self.wrapped(positions))
        return np.asarray(np.minimum(np.maximum(cells, 0), last) + 0.0)  # the sum turns -0 into 0

    def distance(self, positions: Array, origins: Array) -> Array:
        """Return the length of `difference`, in cells, as (...)."""
        return np.asarray(reduce(np.hypot, self.difference(positions, origins)))
