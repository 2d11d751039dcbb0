"""What every sensor provides.

Inside the package a frame always has rows and columns; a one-axis frame is a single row. `cells` arrays have
the rows in cells[0] and the columns in cells[1], and a cell's centre is at an integer.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from tbdrun.arrays import Array, X, Y
from tbdrun.models.kernels import geometry


class Sensor(ABC):
    """Maps states to cells and gives the response around them.

    A subclass defines `response`. If `x` and `y` are not the column and the row, it also defines `to_cells`
    and `place`. Its parameters are in `self.parameters`.
    """

    role: ClassVar[str] = "sensor"
    whole_cells: ClassVar[bool] = False  # whether a target only ever sits on a cell's centre
    strongest: tuple[float, tuple[int, int]] = 1.0, (0, 0)  # the largest response, and its offset in cells

    def __init__(self, parameters: Any) -> None:
        self.parameters = parameters
        self.frame_shape: tuple[int, ...] = parameters.cells
        self.shape: tuple[int, int] = (1, *self.frame_shape)[-2:]  # type: ignore[assignment]
        self.axes: int = parameters.state_axes
        self.low, self.high = np.full(2, -0.5), np.array(self.shape) - 0.5

    @abstractmethod
    def response(self, rows: Array, columns: Array) -> Array:
        """The response to a target of amplitude 1, this many cells from it. The arguments broadcast."""

    def to_cells(self, states: Array) -> Array:
        """Where states (5, n) appear in the frame, as (2, n). A state is x, vx, y, vy, amplitude."""
        return states[[Y, X]]

    def place(self, states: Array, cells: Array) -> None:
        """The inverse of `to_cells`: change what the frame can see of `states` so that they appear at `cells`."""
        states[X] = cells[1]
        if self.axes == 2:
            states[Y] = cells[0]

    def default_window(self) -> tuple[int, int]:
        return 5, 5

    def birth_box(self, max_speed: float) -> tuple[Array, Array]:
        """The corners, in cells, of the region in which a target can be born."""
        return self.low, self.high

    def coordinates(self, states: Array) -> tuple[Array, Array]:
        """`to_cells` of float32 particles as contiguous rows and columns, which may be views of the states."""
        cells = np.ascontiguousarray(self.to_cells(states), np.float32)
        return cells[0], cells[1]

    def render(self, cells: Array, amplitudes: Array) -> Array:
        """The whole response of one target in each frame, as (n, rows, columns)."""
        rows = np.arange(self.shape[0])[:, None] - cells[0][:, None, None]
        columns = np.arange(self.shape[1]) - cells[1][:, None, None]
        return np.asarray(amplitudes[:, None, None] * self.response(rows, columns))

    def contains(self, cells: Array) -> Array:
        return np.asarray(((cells >= self.low[:, None]) & (cells <= self.high[:, None])).all(axis=0))

    @cached_property
    def centre(self) -> Array:
        """A state at rest in the middle of the frame, as (5, 1)."""
        state = np.zeros((5, 1))
        self.place(state, (self.low + self.high)[:, None] / 2)
        return state

    @cached_property
    def jacobian(self) -> Array:
        """The slope of the cells against x, vx, y and vy at the centre, as (2, 4)."""
        step = 1e-3 * np.eye(5, 4)
        slope: Array = (self.to_cells(self.centre + step) - self.to_cells(self.centre - step)) / 2e-3
        slope[:, 2 * self.axes :] = 0
        return slope

    @cached_property
    def hidden_velocity(self) -> Array:
        """How x, vx, y and vy change with vx and vy while the cells stay the same, as (4, 2)."""
        moved = self.centre + np.eye(5)[:, [1, 3]] * [1, self.axes - 1]
        self.place(moved, np.repeat(self.to_cells(self.centre), 2, axis=1))
        return np.asarray((moved - self.centre)[:4])


class SeparableSensor(Sensor):
    """A response that is a product of one profile for each axis, so a window costs its sides and not its area.

    `kernel_profile` names the same profile among those of the kernels, and `widths` is its parameter on each axis.
    """

    kernel_profile: ClassVar[int]
    widths: Array

    @abstractmethod
    def profile(self, axis: int, distances: Array) -> Array: ...

    def response(self, rows: Array, columns: Array) -> Array:
        return np.asarray(self.profile(0, rows) * self.profile(1, columns))

    def render(self, cells: Array, amplitudes: Array) -> Array:
        down, across = (self.profile(axis, np.arange(self.shape[axis]) - cells[axis][:, None]) for axis in (0, 1))
        return geometry.outer_products((amplitudes[:, None] * down).astype(np.float32), across.astype(np.float32))
