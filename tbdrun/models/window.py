"""The patch of cells around a target that enters the likelihood."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.kernels import geometry
from tbdrun.models.sensors import Sensor
from tbdrun.scenario.filters import Window as WindowSpec


class Patch(NamedTuple):
    """Particle i sees the cells `corners[i] + steps` of a padded frame, with the signal `response[:, i]`."""

    corners: Array
    steps: Array
    response: Array


class Template(NamedTuple):
    """A target's signal in the cells around its own, whose place in `values` is `anchor`."""

    values: Array
    anchor: tuple[int, int]

    def shifts(self, shape: tuple[int, ...]) -> Iterator[tuple[float, Any, Any]]:
        """For each value: the target cells from which it falls inside the frame, and the cells where it falls."""
        for (row, column), value in np.ndenumerate(self.values):
            down, across = row - self.anchor[0], column - self.anchor[1]
            if value and abs(down) < shape[-2] and abs(across) < shape[-1]:
                targets = (..., _span(-down, shape[-2]), _span(-across, shape[-1]))
                yield float(value), targets, (..., _span(down, shape[-2]), _span(across, shape[-1]))


def _span(shift: int, size: int) -> slice:
    return slice(max(shift, 0), size + min(shift, 0))


class Layout:
    """A frame padded so that no window of `size` needs a bounds check, and flattened."""

    def __init__(self, shape: tuple[int, int], size: tuple[int, int], margins: tuple[int, int]) -> None:
        self.shape, self.size, self.margins = shape, size, margins
        self.padded = (shape[0] + 2 * margins[0], shape[1] + 2 * margins[1])
        self.origin = margins[0] * self.padded[1] + margins[1]
        self.steps = (np.arange(size[0])[:, None] * self.padded[1] + np.arange(size[1])).ravel()

    def pad(self, frames: Array, fill: float = np.nan, dtype: Any = np.float32) -> Array:
        """Frames (..., rows, columns), one after the other."""
        plane = np.full((*frames.shape[:-2], *self.padded), fill, dtype)
        top, left = self.margins
        plane[..., top : top + self.shape[0], left : left + self.shape[1]] = frames
        return plane.ravel()


class Window(Layout):
    def __init__(self, sensor: Sensor, requested: WindowSpec) -> None:
        self.sensor = sensor
        if requested is None or (requested == "full" and sensor.whole_cells):
            sizes = np.array(sensor.default_window())
        else:
            sizes = 2 * np.array(sensor.shape) if requested == "full" else np.full(2, requested)
        if sensor.whole_cells:
            sizes = np.minimum(sizes, sensor.default_window())
        # A window that covers an axis from anywhere on it is that axis, and need not follow the particle.
        self.whole = tuple(bool(size >= 2 * cells - 1) for size, cells in zip(sizes, sensor.shape, strict=True))
        rows, columns = np.where(self.whole, sensor.shape, sizes).tolist()
        top, left = np.where(self.whole, 0, sizes // 2 + 1).tolist()
        super().__init__(sensor.shape, (rows, columns), (top, left))

    def patch(self, rows: Array, columns: Array, amplitudes: Array) -> Patch:
        first_rows, row_offsets = geometry.window_starts(rows, self.shape[0], self.size[0], self.whole[0])
        first_columns, column_offsets = geometry.window_starts(columns, self.shape[1], self.size[1], self.whole[1])
        corners = geometry.flat_indices(first_rows, first_columns, self.padded[1], self.origin)
        return Patch(corners, self.steps, self.sensor.patch(row_offsets, column_offsets, self.size, amplitudes))

    def template(self, amplitude: float, within_cell: tuple[float, float] = (0.0, 0.0)) -> Template:
        """The window's signal for a target that is `within_cell` from the centre of its cell."""
        sizes = np.where(self.whole, 2 * np.array(self.shape) - 1, self.size)
        first = np.floor(np.array(within_cell) - sizes / 2 + 1).astype(int)
        rows, columns = (first[axis] + np.arange(sizes[axis]) - within_cell[axis] for axis in (0, 1))
        values = np.broadcast_to(amplitude * self.sensor.response(rows[:, None], columns), tuple(sizes))
        return Template(values, (-int(first[0]), -int(first[1])))
