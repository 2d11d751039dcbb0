"""What every sensor provides.

Inside the package a frame always has rows and columns; a one-axis frame is a single row. `cells` arrays have
the rows in cells[ROW] and the columns in cells[COLUMN], and a cell's centre is at an integer.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field, SerializeAsAny, field_validator

from tbdrun.arrays import COLUMN, KINEMATIC, KINEMATIC_SIZE, ROW, STATE_SIZE, VX, VY, Array, X, Y
from tbdrun.models.kernels import geometry
from tbdrun.models.kernels.windows import GAUSSIAN
from tbdrun.parameters import limits
from tbdrun.parameters.component import ComponentSpec, Family, Part
from tbdrun.parameters.limits import CellCount

Blur = Annotated[float, Field(ge=0.01, le=1000)]


class SensorSpec(ComponentSpec):
    role = "sensor"
    part_traits = ("frame_axes", "unit")
    frame_axes: ClassVar[tuple[int, ...]]
    unit: ClassVar[str]

    cells: tuple[CellCount, ...] | None = Field(
        None, description="Frame size: [cells] or [rows, columns]. Left out, it comes from the recording."
    )

    @field_validator("cells", mode="before")
    @classmethod
    def _one_axis(cls, cells: Any) -> Any:
        return [cells] if isinstance(cells, str | int) else cells

    @field_validator("cells")
    @classmethod
    def _check_cells(cls, cells: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if cells is not None and len(cells) not in cls.frame_axes:
            raise ValueError(f"should list {' or '.join(map(str, cls.frame_axes))} sizes, not {len(cells)}")
        if cells is not None and math.prod(cells) > limits.CELLS:
            raise ValueError(f"makes {math.prod(cells):,} cells a frame; the limit is {limits.CELLS:,}")
        return cells

    @property
    def state_axes(self) -> int:
        """1 where the state is x and vx alone, 2 where it has y and vy too."""
        return len(self.cells) if self.cells else 2


SENSORS = Family(SensorSpec, "tbdrun.models.sensors", extensible=True)
AnySensor = Annotated[SensorSpec, SENSORS.whole(), SerializeAsAny()]


class Sensor(Part, ABC):
    """Maps states to cells and gives the response around them.

    A subclass defines `response`. If `x` and `y` are not the column and the row, it also defines `to_cells`
    and `place`. Its parameters are in `self.parameters`.
    """

    role: ClassVar[str] = "sensor"
    unit: ClassVar[str] = "cells"  # of x and y
    axis_names: ClassVar[tuple[str, ...]] = ("row", "column")  # of a frame inside the package
    frame_axes: ClassVar[tuple[int, ...]] = (1, 2)  # how many sizes `cells` may list
    default_motion: ClassVar[str] = "constant_velocity"
    cells_are_position: ClassVar[bool] = False  # whether the column is x and the row is y, as `grid` needs
    why_size_is_fixed: ClassVar[str | None] = None  # if so, a recording's size does not silently replace `cells`
    whole_cells: ClassVar[bool] = False  # whether a target only ever sits on a cell's centre
    strongest: tuple[float, tuple[int, int]] = 1.0, (0, 0)  # the largest response, and its offset in cells

    def __init__(self, parameters: Any) -> None:
        self.parameters = parameters
        self.frame_shape: tuple[int, ...] = parameters.cells
        left_out = len(self.axis_names) - len(self.frame_shape)
        self.shape: tuple[int, ...] = (1,) * left_out + self.frame_shape
        self.axes: int = parameters.state_axes
        self.low = np.full(len(self.shape), -0.5)
        self.high = np.array(self.shape) - 0.5

    @classmethod
    def finest_detail(cls, parameters: Any) -> float:
        """The width, in cells, of the narrowest feature of the response."""
        return 1.0

    @classmethod
    def changes_for_crop(cls, parameters: Any, whole: tuple[int, ...], kept: tuple[range, ...]) -> dict[str, Any]:
        """The keys, besides `cells`, that change when only some cells are `kept` on each axis of a `whole` frame."""
        return {}

    @abstractmethod
    def response(self, rows: Array, columns: Array) -> Array:
        """The response to a target of amplitude 1, this many cells from it. The arguments broadcast."""

    def to_cells(self, states: Array) -> Array:
        """Where states (5, n) appear in the frame, as (2, n). A state is x, vx, y, vy, amplitude."""
        return states[[Y, X]]

    def place(self, states: Array, cells: Array) -> None:
        """The inverse of `to_cells`: change what the frame can see of `states` so that they appear at `cells`."""
        states[X] = cells[COLUMN]
        if self.axes == 2:
            states[Y] = cells[ROW]

    def default_window(self) -> tuple[int, int]:
        return 5, 5

    def birth_box(self, max_speed: float) -> tuple[Array, Array]:
        """The corners, in cells, of the region in which a target can be born."""
        return self.low, self.high

    def coordinates(self, states: Array) -> tuple[Array, Array]:
        """`to_cells` of float32 particles as contiguous rows and columns, which may be views of the states."""
        cells = np.ascontiguousarray(self.to_cells(states), np.float32)
        return cells[ROW], cells[COLUMN]

    def render(self, cells: Array, amplitudes: Array) -> Array:
        """The whole response of one target in each frame, as (n, rows, columns)."""
        rows = np.arange(self.shape[ROW])[:, None] - cells[ROW][:, None, None]
        columns = np.arange(self.shape[COLUMN]) - cells[COLUMN][:, None, None]
        return np.asarray(amplitudes[:, None, None] * self.response(rows, columns))

    def contains(self, cells: Array) -> Array:
        return np.asarray(((cells >= self.low[:, None]) & (cells <= self.high[:, None])).all(axis=0))

    @cached_property
    def centre(self) -> Array:
        """A state at rest in the middle of the frame, as (5, 1)."""
        state = np.zeros((STATE_SIZE, 1))
        self.place(state, (self.low + self.high)[:, None] / 2)
        return state

    @cached_property
    def jacobian(self) -> Array:
        """The slope of the cells against x, vx, y and vy at the centre, as (2, 4)."""
        step = 1e-3 * np.eye(STATE_SIZE, KINEMATIC_SIZE)
        slope: Array = (self.to_cells(self.centre + step) - self.to_cells(self.centre - step)) / 2e-3
        slope[:, 2 * self.axes :] = 0
        return slope

    @cached_property
    def hidden_velocity(self) -> Array:
        """How x, vx, y and vy change with vx and vy while the cells stay the same, as (4, 2)."""
        moved = self.centre + np.eye(STATE_SIZE)[:, [VX, VY]] * [1, self.axes - 1]
        self.place(moved, np.repeat(self.to_cells(self.centre), moved.shape[1], axis=1))
        return np.asarray((moved - self.centre)[KINEMATIC])


class SeparableSensor(Sensor):
    """A response that is a product of one profile for each axis, so a window costs its sides and not its area.

    `kernel_profile` names the same profile among those of the kernels, and `widths` is its parameter on each axis.
    """

    kernel_profile: ClassVar[int]
    widths: Array

    @abstractmethod
    def profile(self, axis: int, distances: Array) -> Array: ...

    def response(self, rows: Array, columns: Array) -> Array:
        return np.asarray(self.profile(ROW, rows) * self.profile(COLUMN, columns))

    def render(self, cells: Array, amplitudes: Array) -> Array:
        down, across = (
            self.profile(axis, np.arange(self.shape[axis]) - cells[axis][:, None]) for axis in (ROW, COLUMN)
        )
        return geometry.outer_products((amplitudes[:, None] * down).astype(np.float32), across.astype(np.float32))


class GaussianSensor(SeparableSensor):
    """A response that falls off as a Gaussian, whose standard deviations in cells are `widths`."""

    kernel_profile = GAUSSIAN

    def profile(self, axis: int, distances: Array) -> Array:
        exponents = np.square(distances) * (-0.5 / self.widths[axis] ** 2)
        return np.asarray(np.exp(exponents, out=np.zeros_like(exponents), where=exponents > -30))  # no slow denormals

    def default_window(self) -> tuple[int, int]:
        rows, columns = (2 * math.ceil(2 * blur) + 1 for blur in self.widths)
        return rows, columns
