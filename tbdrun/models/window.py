"""The patch of cells around a target that enters the likelihood."""

import math
from collections.abc import Iterator
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from tbdrun.arrays import COLUMN, ROW, Array
from tbdrun.models.kernels import windows as kernels
from tbdrun.models.kernels.windows import Windows
from tbdrun.models.sensors.base import Sensor, SeparableSensor

WindowSize = Annotated[int, Field(ge=1, le=10**6)]
WindowSpec = WindowSize | tuple[WindowSize, ...] | Literal["full"] | None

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
            down, across = row - self.anchor[ROW], column - self.anchor[COLUMN]
            if value and abs(down) < shape[-2] and abs(across) < shape[-1]:
                targets = (..., _span(-down, shape[-2]), _span(-across, shape[-1]))
                yield float(value), targets, (..., _span(down, shape[-2]), _span(across, shape[-1]))


def _span(shift: int, size: int) -> slice:
    return slice(max(shift, 0), size + min(shift, 0))


class Layout:
    """A frame padded so that no window of `size` needs a bounds check, and flattened."""

    def __init__(self, shape: tuple[int, ...], size: tuple[int, int], margins: tuple[int, int]) -> None:
        self.shape = shape
        self.size = size
        self.margins = margins
        self.padded = (shape[ROW] + 2 * margins[ROW], shape[COLUMN] + 2 * margins[COLUMN])
        self.origin = margins[ROW] * self.padded[COLUMN] + margins[COLUMN]
        self.steps = (np.arange(size[ROW])[:, None] * self.padded[COLUMN] + np.arange(size[COLUMN])).ravel()

    def blank(self, frames: tuple[int, ...] = (), fill: float = np.nan, dtype: Any = np.float32) -> tuple[Array, Array]:
        """A flat plane for some frames, one after the other, and the view of it that holds their cells."""
        shape = (*frames, *self.padded)
        top, left = self.margins
        plane = np.full(math.prod(shape) + 3, fill, dtype)  # kernels read four cells at a time
        return plane, plane[:-3].reshape(shape)[..., top : top + self.shape[ROW], left : left + self.shape[COLUMN]]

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
            sizes = 2 * np.array(sensor.shape) if requested == "full" else np.full(len(sensor.shape), requested)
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
        follows = np.logical_not(self.whole)
        strides = (self.padded[COLUMN], 1)
        columns_of_geometry = [self.shape, self.size, follows, self.margins, strides, (profile, profile), widths]
        self._geometry = np.array(columns_of_geometry, np.float64).T.copy()

    def around(self, rows: Array, columns: Array, amplitudes: Array) -> Windows:
        """The windows of some particles, as the kernels take them."""
        table = _NO_TABLE if self.separable else self._table(rows, columns)
        return Windows(rows, columns, amplitudes, self._geometry, table)

    def patch(self, windows: Windows) -> Patch:
        count = windows.rows.size
        corners = np.empty(count, np.uint32)
        response = np.empty((self.steps.size, count), np.float32)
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
        down, across = distances
        count = max(down.shape[1], across.shape[1])
        response = np.broadcast_to(self.sensor.response(down[:, None], across), (*self.size, count))
        return np.array(response, np.float32, order="C").reshape(-1, count)

    def template(self, amplitude: float, within_cell: tuple[float, float] = (0.0, 0.0)) -> Template:
        """The window's signal for a target that is `within_cell` from the centre of its cell."""
        sizes = np.where(self.whole, 2 * np.array(self.shape) - 1, self.size)
        first = np.floor(np.array(within_cell) - sizes / 2 + 1).astype(int)
        rows, columns = (first[axis] + np.arange(sizes[axis]) - within_cell[axis] for axis in (ROW, COLUMN))
        values = np.broadcast_to(amplitude * self.sensor.response(rows[:, None], columns), tuple(sizes))
        return Template(values, (-int(first[ROW]), -int(first[COLUMN])))
