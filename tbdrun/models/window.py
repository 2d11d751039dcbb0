"""The patch of cells around a target that enters the likelihood."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.kernels import windows as kernels
from tbdrun.models.sensors.base import Sensor, SeparableSensor
from tbdrun.scenario.filters import Window as WindowSpec

_NO_TABLE = np.zeros((1, 1), np.float32)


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

    def blank(self, frames: tuple[int, ...] = (), fill: float = np.nan, dtype: Any = np.float32) -> tuple[Array, Array]:
        """A flat plane for some frames, one after the other, and the view of it that holds their cells."""
        shape, (top, left) = (*frames, *self.padded), self.margins
        plane = np.full(math.prod(shape) + 3, fill, dtype)  # kernels read four cells at a time
        return plane, plane[:-3].reshape(shape)[..., top : top + self.shape[0], left : left + self.shape[1]]

    def pad(self, frames: Array, fill: float = np.nan, dtype: Any = np.float32) -> Array:
        plane, cells = self.blank(frames.shape[:-2], fill, dtype)
        cells[...] = frames
        return plane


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
        self.separable = isinstance(sensor, SeparableSensor)
        profile, widths = (
            (sensor.kernel_profile, sensor.widths) if isinstance(sensor, SeparableSensor) else (kernels.TABLE, (1, 1))
        )
        follows, strides = np.logical_not(self.whole), (self.padded[1], 1)
        columns_of_geometry = [self.shape, self.size, follows, self.margins, strides, (profile, profile), widths]
        self._geometry = np.array(columns_of_geometry, np.float64).T.copy()

    def around(self, rows: Array, columns: Array, amplitudes: Array) -> tuple[Array, ...]:
        """The windows of some particles, as the kernels take them."""
        return rows, columns, amplitudes, self._geometry, _NO_TABLE if self.separable else self._table(rows, columns)

    def patch(self, windows: tuple[Array, ...]) -> Patch:
        count = windows[0].size
        corners, response = np.empty(count, np.uint32), np.empty((self.steps.size, count), np.float32)
        kernels.patches(windows, corners, response)
        return Patch(corners, self.steps, response)

    def _table(self, *positions: Array) -> Array:
        """The response in each cell of each window; one column if that serves every particle."""
        distances = []
        for axis, values in enumerate(positions):
            alike = self.sensor.whole_cells and (not self.whole[axis] or self.shape[axis] == 1)
            inside = np.zeros(1) if alike else np.clip(values, np.float32(-0.5), np.float32(self.shape[axis] - 0.5))
            first = 0 if self.whole[axis] else np.floor(inside - (self.size[axis] / 2 - 1))
            distances.append(first - inside + np.arange(self.size[axis])[:, None])
        count = max(distance.shape[1] for distance in distances)
        response = np.broadcast_to(self.sensor.response(distances[0][:, None], distances[1]), (*self.size, count))
        return np.array(response, np.float32, order="C").reshape(-1, count)

    def template(self, amplitude: float, within_cell: tuple[float, float] = (0.0, 0.0)) -> Template:
        """The window's signal for a target that is `within_cell` from the centre of its cell."""
        sizes = np.where(self.whole, 2 * np.array(self.shape) - 1, self.size)
        first = np.floor(np.array(within_cell) - sizes / 2 + 1).astype(int)
        rows, columns = (first[axis] + np.arange(sizes[axis]) - within_cell[axis] for axis in (0, 1))
        values = np.broadcast_to(amplitude * self.sensor.response(rows[:, None], columns), tuple(sizes))
        return Template(values, (-int(first[0]), -int(first[1])))
