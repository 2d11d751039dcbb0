"""The window: the cells around a target over which the likelihood ratio is taken."""

import math
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from tbdrun.arrays import ROW, Array, Positions
from tbdrun.models.kernels import windows as kernels
from tbdrun.models.kernels.whole_window import SPARE_CELLS
from tbdrun.models.kernels.windows import Windows
from tbdrun.models.sensors.base import Sensor, SeparableSensor

WindowSize = Annotated[int, Field(ge=1, le=10**6)]
WindowSpec = WindowSize | tuple[WindowSize, ...] | Literal["full"] | None

_NO_GAINS = np.zeros(0, np.float32)
_WITHIN_CELL = np.linspace(-0.5, 0.5, 33)  # where a taper's response is fitted


class Patch(NamedTuple):
    """Windows written out: particle i sees the cells `corners[i] + steps`, with the signal `response[:, i]`."""

    corners: Array
    steps: Array
    response: Array


class Template(NamedTuple):
    """A target's signal in the cells around its own, whose index in `values` is `anchor`."""

    values: Array
    anchor: tuple[int, int] | tuple[int, int, int]

    def shifts(self, shape: tuple[int, ...]) -> Iterator[tuple[float, Any, Any]]:
        """Yield each value, the target cells from which it falls inside the frame, and the cells where it falls."""
        sizes = shape[-len(self.anchor) :]
        for indices, value in np.ndenumerate(self.values):
            shifts = [index - own for index, own in zip(indices, self.anchor, strict=True)]
            if value and all(abs(shift) < size for shift, size in zip(shifts, sizes, strict=True)):
                targets = (..., *map(_span, [-shift for shift in shifts], sizes))
                yield float(value), targets, (..., *map(_span, shifts, sizes))


def _span(shift: int, size: int) -> slice:
    return slice(max(shift, 0), size + min(shift, 0))


class Layout:
    """The layout of a frame that is padded, so that no window of `size` needs a bounds check, and flattened."""

    def __init__(
        self, shape: tuple[int, ...], size: tuple[int, ...], margins: tuple[int, ...], periods: Sequence[int] = ()
    ) -> None:
        self.shape = shape
        self.size = size
        self.margins = margins
        self.padded = tuple(cells + 2 * margin for cells, margin in zip(shape, margins, strict=True))
        self.strides = tuple(math.prod(self.padded[axis + 1 :]) for axis in range(len(shape)))
        self.steps = self.strides @ np.indices(size).reshape(len(size), -1)
        self._inner: Any = (..., *(slice(margin, margin + cells) for cells, margin in zip(shape, margins, strict=True)))
        self._seams = [axis for axis, period in enumerate(periods) if period]

    def blank(self, frames: tuple[int, ...] = (), fill: float = np.nan, dtype: Any = np.float32) -> tuple[Array, Array]:
        """Return a flat plane for some frames, one after the other, and the view of it that holds their cells."""
        shape = (*frames, *self.padded)
        plane = np.full(math.prod(shape) + SPARE_CELLS, fill, dtype)
        return plane, plane[:-SPARE_CELLS].reshape(shape)[self._inner]

    def pad(self, frames: Array, fill: float = np.nan, dtype: Any = np.float32) -> Array:
        """Return frames (..., *shape) as one flat plane, with `fill` in the margins that lie beyond an edge."""
        plane, cells = self.blank(frames.shape[: -len(self.shape)], fill, dtype)
        cells[...] = frames
        self.close_seams(plane)
        return plane

    def close_seams(self, plane: Array) -> None:
        """Fill the margins of each axis that wraps with the cells from its other end."""
        for axis in self._seams:
            lines = (plane.size - SPARE_CELLS) // (self.padded[axis] * self.strides[axis])
            kernels.close_seam(plane, lines, self.shape[axis], self.margins[axis], self.strides[axis])


class Window(Layout):
    """The window of a sensor, of the size that a filter asks for. `geometry` describes it to the kernels.

    With `most_cells` it is no larger than that on any axis, nor than the axis, and always follows the particle.
    """

    def __init__(self, sensor: Sensor, requested: WindowSpec, most_cells: int | None = None) -> None:
        self.sensor = sensor
        frame = sensor.frame_geometry
        if requested is None or (requested == "full" and sensor.whole_cells):
            sizes = np.array(sensor.default_window())
        else:
            sizes = 2 * np.array(sensor.shape) if requested == "full" else np.full(len(sensor.shape), requested)
        if sensor.whole_cells:
            sizes = np.minimum(sizes, sensor.default_window())
        cells = np.array(sensor.shape)
        if most_cells:
            sizes = np.minimum(sizes, np.minimum(most_cells, cells))
        sizes = np.minimum(sizes, np.where(frame.periods, cells, 2 * cells - 1))
        # A window that covers an axis from anywhere on it is that axis, and need not follow the particle.
        is_tapered = np.array(sensor.axis_tapers or False, bool)
        self.whole = tuple(((sizes == 2 * cells - 1) & ~is_tapered & (frame.periods == 0)).tolist())
        size = np.where(self.whole, sensor.shape, sizes).tolist()
        margins = np.where(self.whole, 0, sizes // 2 + 1).tolist()
        super().__init__(sensor.shape, tuple(size), tuple(margins), frame.periods.tolist())
        self.separable = isinstance(sensor, SeparableSensor)
        # On these axes every particle has the same response.
        self._alike = np.logical_and(sensor.whole_cells, np.logical_not(self.whole) | np.equal(self.shape, 1))
        profiles, widths, polynomials = self._profiles()
        follows = np.logical_not(self.whole)
        edges = frame.without_seams(frame.cell_edges).T
        columns: list[Any] = [*edges, self.size, follows, self.margins, self.strides, profiles, widths, frame.periods]
        self.geometry = np.array(np.broadcast_arrays(*columns), np.float64).T.copy()
        self.has_small_table = self.separable or bool(self._alike.all())
        self.fixed_table = None
        if self.has_small_table:
            self.fixed_table = polynomials if self.separable else self._table(tuple(np.zeros((len(self.shape), 1))))
        self.gains = _NO_GAINS
        self._gains_source: Array | None = None

    def _profiles(self) -> tuple[Any, Any, Array]:
        """Return the kernels' profile and its width on each axis, and the table of the POLYNOMIAL ones."""
        sensor = self.sensor
        rows = [np.zeros(kernels.POLYNOMIAL_TERMS)]
        if not isinstance(sensor, SeparableSensor):
            return kernels.TABLE, 1, np.array(rows, np.float32)
        profiles = np.full(len(self.shape), sensor.kernel_profile)
        widths = np.full(len(self.shape), sensor.widths, np.float64)
        for axis, taper in enumerate(sensor.axis_tapers):
            if taper:
                profiles[axis] = kernels.POLYNOMIAL
                widths[axis] = len(rows)
                taps = taper.response(_WITHIN_CELL[:, None] + np.arange(self.size[axis]) - (self.size[axis] - 1) / 2)
                rows.extend(np.polyfit(_WITHIN_CELL, taps, kernels.POLYNOMIAL_TERMS - 1).T)
        return profiles, widths, np.array(rows, np.float32)

    def around(self, positions: Positions, amplitudes: Array) -> Windows:
        """Return the windows of some particles, as the kernels take them, with the sensor's range law and gains."""
        sensor = self.sensor
        if sensor.cell_gains is not self._gains_source:
            self._gains_source = sensor.cell_gains
            self.gains = _NO_GAINS if sensor.cell_gains is None else self.pad(sensor.cell_gains, 0)
        table = self._table(positions) if self.fixed_table is None else self.fixed_table
        return Windows(positions, sensor.at_range(positions[ROW], amplitudes), self.geometry, table, self.gains)

    def patch(self, windows: Windows) -> Patch:
        """Return the windows with their cells and their signal written out."""
        count = windows.amplitudes.size
        corners = np.empty(count, np.uint32)
        response = np.empty((self.steps.size, count), np.float32)
        kernels.patches(windows, corners, response)
        if windows.gains.size:
            response *= windows.gains[self.steps[:, None] + corners]
        return Patch(corners, self.steps, response)

    def written_out(self, positions: Positions, response: Array) -> Windows:
        """Return the windows of particles whose signal is given cell by cell, as (window cells, n)."""
        geometry = self.geometry.copy()
        geometry[:, kernels.PROFILE] = kernels.TABLE
        return Windows(positions, np.ones(response.shape[1], np.float32), geometry, response, _NO_GAINS)

    def _table(self, positions: Positions) -> Array:
        """Return the PSF in each window, as (window cells, n), or with one column if that serves every particle."""
        frame = self.sensor.frame_geometry
        distances = []
        count = 1
        for axis, values in enumerate(positions):
            low, high = frame.cell_edges[axis].astype(np.float32)
            inside = np.zeros(1) if self._alike[axis] else np.clip(values, low, high)
            first = 0 if self.whole[axis] else np.floor(inside - (self.size[axis] / 2 - 1))
            steps = np.arange(self.size[axis]).reshape(-1, *[1] * (len(positions) - axis))
            distances.append(frame.difference_along(axis, first, inside) + steps)
            count = max(count, inside.size)
        response = np.broadcast_to(self.sensor.response(*distances), (*self.size, count))
        return np.array(response, np.float32, order="C").reshape(-1, count)

    def template(self, amplitude: float, within_cell: tuple[float, ...] | float = 0.0) -> Template:
        """Return the window's signal for a target that is `within_cell` from the centre of its cell."""
        sizes = np.where(self.whole, 2 * np.array(self.shape) - 1, self.size)
        shifts = np.broadcast_to(within_cell, sizes.shape)
        first = np.floor(shifts - sizes / 2 + 1).astype(int)
        distances = [
            (first[axis] + np.arange(size) - shifts[axis]).reshape(-1, *[1] * (sizes.size - 1 - axis))
            for axis, size in enumerate(sizes)
        ]
        values = np.broadcast_to(amplitude * self.sensor.response(*distances), tuple(sizes))
        return Template(values, tuple((-first).tolist()))
