"""The base classes of sensors. A sensor's response is its point spread function (PSF).

Inside the package a frame always has rows and columns; a one-axis frame is a single row, and a three-axis one also has
layers. `cells` arrays hold positions, with a row for each of those axes, and a cell's centre is at an integer.
"""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property, reduce
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field, SerializeAsAny, field_validator

from tbdrun.arrays import COLUMN, KINEMATIC, KINEMATIC_SIZE, ROW, STATE_SIZE, VX, VY, Array, Positions, X, Y
from tbdrun.models.frame import MOST_AXES, FrameGeometry
from tbdrun.models.kernels import geometry
from tbdrun.models.kernels.windows import GAUSSIAN
from tbdrun.models.taper import Taper
from tbdrun.numerics.random import Random
from tbdrun.parameters import limits
from tbdrun.parameters.base import Problem
from tbdrun.parameters.component import ComponentSpec, Family, Part
from tbdrun.parameters.limits import CellCount

PsfSigma = Annotated[float, Field(ge=0.01, le=1000)]
_ROW_AND_COLUMN = np.array([Y, X])
_LAST_EXPONENT = 30  # where a Gaussian response ends, short of the slow denormals


class RangeLaw(NamedTuple):
    """A target's amplitude as a power of its range. Ranges are in cells, and row 0 is at the range `first`."""

    first: float
    reference: float
    exponent: float  # of the amplitude, so half that of the SNR


class PeriodicRow(NamedTuple):
    """A component of the state that is known only modulo a `period`, and is reported from `low` up."""

    row: int
    low: float
    period: float


class SensorSpec(ComponentSpec):
    """The scenario section of a sensor."""

    role = "sensor"
    part_traits = ("frame_axes", "unit")
    frame_axes: ClassVar[tuple[int, ...]]
    unit: ClassVar[str]

    cells: tuple[CellCount, ...] | None = Field(
        None, description="Frame size, with a number for each axis. Left out, it comes from the recording."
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
        """The number of axes of the state: 1 where it is x and vx alone, 2 where it has y and vy too."""
        return min(len(self.cells), 2) if self.cells else 2

    @property
    def has_layers(self) -> bool:
        """Whether a frame has three axes."""
        return len(self.cells or ()) > 2

    @property
    def is_curved(self) -> bool:
        """Whether the Jacobian of `to_cells` in the middle of the frame may fail to hold elsewhere."""
        return self.has_layers or bool(self.part_class.curves)

    @property
    def wrapping_axes(self) -> tuple[bool, ...]:
        """Whether each axis of `cells` wraps, or nothing if none does."""
        return ()

    @property
    def periodic_rows(self) -> tuple[PeriodicRow, ...]:
        """Those of x and y that wrap with an axis. A Doppler axis has none, as its aliases are different states."""
        return ()

    @property
    def is_tapered(self) -> bool:
        """Whether any axis comes from a weighted FFT."""
        return False


SENSORS = Family(SensorSpec, "tbdrun.models.sensors", extensible=True)
AnySensor = Annotated[SensorSpec, SENSORS.whole(), SerializeAsAny()]


class Sensor(Part, ABC):
    """A sensor, which maps states to positions in the frame and gives the point spread function (PSF) around them.

    A subclass defines `response`. If `x` and `y` are not the column and the row, it also defines `to_cells` and
    `place`. Its parameters are in `self.parameters`. One whose `response` takes three distances has three axes.
    """

    role: ClassVar[str] = "sensor"
    unit: ClassVar[str] = "cells"  # of x and y
    frame_axes: ClassVar[tuple[int, ...]] = (1, 2)  # how many sizes `cells` may list
    default_motion: ClassVar[str] = "constant_velocity"
    cells_are_position: ClassVar[bool] = False  # whether the column is x and the row is y, as `grid` needs
    curves: ClassVar[bool] = False  # whether `to_cells` is far from linear over a frame
    why_size_is_fixed: ClassVar[str | None] = None  # if so, a recording's size does not silently replace `cells`
    whole_cells: ClassVar[bool] = False  # whether a target only ever sits on a cell's centre
    measures_range: ClassVar[bool] = False  # whether the rows are range cells, with `range_start` and `range_cell`
    strongest: tuple[float, tuple[int, int]] = 1.0, (0, 0)  # the largest response, and its offset in cells
    axis_tapers: tuple[Taper | None, ...] = ()  # for each axis of `shape`, where any has one
    alias_axes: tuple[int, ...] = ()  # the axes that wrap, and on which different states then share a cell

    # A `Model` sets these two, which multiply a target's amplitude.
    range_law: RangeLaw | None = None
    cell_gains: Array | None = None  # (*shape): in frames that are normalised by their noise level

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "frame_axes" not in vars(cls) and inspect.isfunction(response := vars(cls).get("response")):
            required = response.__code__.co_argcount - len(response.__defaults__ or ())
            if required == 1 + MOST_AXES:
                cls.frame_axes = (MOST_AXES,)

    @classmethod
    def find_conflicts(cls, parameters: Any, belief: Any) -> Iterator[Problem]:
        if parameters.has_layers and (cls.to_cells is Sensor.to_cells or cls.place is Sensor.place):
            yield ("type",), "has three axes, so it should define to_cells and place"

    def __init__(self, parameters: Any) -> None:
        self.parameters = parameters
        self.frame_shape: tuple[int, ...] = parameters.cells
        left_out = max(2 - len(self.frame_shape), 0)
        self.shape: tuple[int, ...] = (1,) * left_out + self.frame_shape
        self.frame_geometry = FrameGeometry(self.shape, parameters.wrapping_axes)
        self.axis_names = self.frame_geometry.axis_names
        self.axes: int = parameters.state_axes
        self.low = self.frame_geometry.low
        self.high = self.frame_geometry.high

    @classmethod
    def finest_detail(cls, parameters: Any) -> float:
        """Return the width, in cells, of the narrowest feature of the PSF."""
        return 1.0

    @classmethod
    def changes_for_crop(cls, parameters: Any, whole: tuple[int, ...], kept: tuple[range, ...]) -> dict[str, Any]:
        """Return the keys, besides `cells`, that change when a `whole` frame is cropped to the `kept` cells."""
        return {}

    @abstractmethod
    def response(self, *distances: Array) -> Array:
        """Return the PSF: the signal of a target of amplitude 1 at these distances on each axis. They broadcast."""

    def to_cells(self, states: Array) -> Array:
        """Return the positions in the frame of states (5, n), as (axes, n). A state is x, vx, y, vy, amplitude."""
        return states.take(_ROW_AND_COLUMN, axis=0)

    def place(self, states: Array, cells: Array) -> None:
        """Invert `to_cells`: change the observed components of `states` (5, n) so that they appear at `cells`."""
        states[X] = cells[COLUMN]
        if self.axes == 2:
            states[Y] = cells[ROW]

    def default_window(self) -> tuple[int, ...]:
        """Return the size in cells, on each axis, of the window over which the likelihood ratio is taken."""
        return (5,) * len(self.shape)

    def birth_box(self, max_speed: float) -> tuple[Array, Array]:
        """Return the lower and upper corners, in cells, of the region in which a target can be born, each (axes,)."""
        return self.low, self.high

    def has_aliases(self, max_speed: float) -> bool:
        """Return whether a newborn target can show in one cell with several velocities."""
        low, high = self.birth_box(max_speed)
        return self.frame_geometry.wraps and bool((high - low > self.shape).any())

    def birth_density(self, cells: Array, max_speed: float) -> Array | None:
        """Return the birth density at `cells` (axes, n), scaled to at most 1, as (n,); None if it is uniform."""
        return None

    def place_newborn(self, states: Array, cells: Array, max_speed: float, random: Random) -> None:
        """Do as `place` for newborn states, whose velocities have to follow the prior given their `cells`."""
        self.place(states, cells)

    def coordinates(self, states: Array) -> Positions:
        """Return `to_cells` of float32 particles as a contiguous (n,) for each axis, perhaps a view of the states."""
        cells = np.ascontiguousarray(self.to_cells(states), np.float32)
        return (cells[ROW], cells[COLUMN]) if len(cells) == 2 else tuple(cells)  # iterating over an array is slow

    def render(self, cells: Array, amplitudes: Array) -> Array:
        """Return the signal of one target in each of n frames, at `cells` (axes, n), as (n, *shape)."""
        each = (-1, *[1] * len(self.shape))
        grid = np.indices(self.shape, sparse=True)
        difference = self.frame_geometry.difference_along
        distances = [difference(axis, along, cells[axis].reshape(each)) for axis, along in enumerate(grid)]
        return np.asarray(amplitudes.reshape(each) * self.response(*distances))

    def render_near(self, cells: Array, amplitudes: Array) -> tuple[tuple[slice, ...], Array]:
        """Return a box of the frame beyond which `render` is 0, and the float32 signal in it, as (n, *box)."""
        return (slice(None),) * len(self.shape), self.render(cells, amplitudes).astype(np.float32)

    def at_range(self, rows: Array, amplitudes: Array) -> Array:
        """Return the amplitudes (n,) that targets have in these rows, given those at the reference range."""
        if self.range_law is None:
            return amplitudes
        rows, amplitudes = np.ascontiguousarray(rows, np.float32), np.ascontiguousarray(amplitudes, np.float32)
        return geometry.apply_range_law(rows, amplitudes, *self.range_law)

    def fold(self, states: Array) -> None:
        """Bring each periodic component of states (5, ...) into the interval that the frame covers, in place."""
        for row, low, period in self._periodic_rows:
            states[row] = (states[row] - low) % period + low

    @cached_property
    def _periodic_rows(self) -> tuple[PeriodicRow, ...]:
        return tuple(self.parameters.periodic_rows)

    def contains(self, cells: Array) -> Array:
        """Return whether each of the positions (axes, n) lies in the frame, as (n,)."""
        return self.frame_geometry.contains(cells)

    @cached_property
    def centre(self) -> Array:
        """A state at rest in the middle of the frame, as (5, 1)."""
        state = np.zeros((STATE_SIZE, 1))
        self.place(state, (self.low + self.high)[:, None] / 2)
        return state

    @cached_property
    def jacobian(self) -> Array:
        """The Jacobian of `to_cells` in x, vx, y and vy at the centre, as (axes, 4)."""
        return np.asarray(self.jacobians(self.centre)[0])

    def jacobians(self, states: Array) -> Array:
        """Return the Jacobians of `to_cells` at states (5, n), by central differences, as (n, axes, 4)."""
        steps = 1e-3 * np.eye(STATE_SIZE, KINEMATIC_SIZE)[:, None]
        ahead, behind = (self.to_cells((states[..., None] + step).reshape(STATE_SIZE, -1)) for step in (steps, -steps))
        derivatives = (self.frame_geometry.difference(ahead, behind) / 2e-3).reshape(len(ahead), -1, KINEMATIC_SIZE)
        derivatives[..., 2 * self.axes :] = 0
        return np.ascontiguousarray(derivatives.swapaxes(0, 1))

    @cached_property
    def hidden_velocity(self) -> Array:
        """The `hidden_velocities` at the centre, as (4, 2)."""
        return np.asarray(self.hidden_velocities(self.centre)[0])

    def hidden_velocities(self, states: Array) -> Array:
        """Return the directions that one frame cannot observe at states (5, n), as (n, 4, 2).

        They are the changes in x, vx, y and vy for a unit change in vx or in vy that leaves the cells the same.
        """
        steps = np.eye(STATE_SIZE)[:, [VX, VY]] * [1, self.axes - 1]
        return self._changes(states, steps, np.zeros((len(self.shape), 2)))

    def cell_steps(self, states: Array) -> Array:
        """Return the changes in x, vx, y and vy of states (5, n) for a step of a cell on each axis, as (n, 4, axes)."""
        return self._changes(states, np.zeros((STATE_SIZE, len(self.shape))), np.eye(len(self.shape)))

    def _changes(self, states: Array, in_state: Array, in_cells: Array) -> Array:
        """Return the changes in x, vx, y and vy, as (n, 4, k), for k steps `in_state` (5, k) and `in_cells` (axes, k).

        Each state takes the first step, and is then placed at its old cells plus the second.
        """
        moved = (states[..., None] + in_state[:, None]).reshape(STATE_SIZE, -1)
        self.place(moved, (self.to_cells(states)[..., None] + in_cells[:, None]).reshape(len(in_cells), -1))
        return np.asarray((moved.reshape(*states.shape, -1) - states[..., None])[KINEMATIC].swapaxes(0, 1))


class SeparableSensor(Sensor):
    """A sensor whose PSF is a product of one profile for each axis, so a window costs its sides and not its area.

    `kernel_profile` names the same profile among those of the kernels, and `widths` is its parameter on each axis.
    An axis with a taper has that taper's response instead.
    """

    kernel_profile: ClassVar[int]
    widths: Array

    @abstractmethod
    def profile(self, axis: int, distances: Array) -> Array:
        """Return the PSF's factor for one axis at these distances in cells, in their shape."""

    def response(self, *distances: Array) -> Array:
        return np.asarray(reduce(np.multiply, map(self.profile, range(len(distances)), distances)))

    def render(self, cells: Array, amplitudes: Array) -> Array:
        return self._render(cells, amplitudes, list(map(np.arange, self.shape)))

    def _render(self, cells: Array, amplitudes: Array, spans: list[Array]) -> Array:
        difference = self.frame_geometry.difference_along
        distances = [difference(axis, span, cells[axis][:, None]) for axis, span in enumerate(spans)]
        down, *others = map(self.profile, range(len(spans)), distances)
        signal = (amplitudes[:, None] * down).astype(np.float32)
        for across in others:
            signal = geometry.outer_products(signal.reshape(len(signal), -1), across.astype(np.float32))
        return signal.reshape(-1, *map(len, spans))


class GaussianSensor(SeparableSensor):
    """A sensor with a Gaussian PSF, whose standard deviations in cells are `widths`."""

    kernel_profile = GAUSSIAN

    def profile(self, axis: int, distances: Array) -> Array:
        exponents = np.square(distances) * (-0.5 / self.widths[axis] ** 2)
        return np.asarray(np.exp(exponents, out=np.zeros_like(exponents), where=exponents > -_LAST_EXPONENT))

    def render_near(self, cells: Array, amplitudes: Array) -> tuple[tuple[slice, ...], Array]:
        if self.frame_geometry.wraps or self.axis_tapers:
            return super().render_near(cells, amplitudes)
        reach = math.sqrt(2 * _LAST_EXPONENT) * self.widths
        firsts = np.maximum(np.floor(cells.min(axis=1) - reach), 0).astype(int)
        stops = np.minimum(np.ceil(cells.max(axis=1) + reach) + 1, self.shape).astype(int)
        box = tuple(map(slice, firsts, stops))
        return box, self._render(cells, amplitudes, list(map(np.arange, firsts, stops)))

    def default_window(self) -> tuple[int, ...]:
        return tuple(2 * math.ceil(2 * sigma) + 1 for sigma in self.widths)


def zero_bin(zero_doppler: float | None, bins: int) -> float:
    """Return the bin of zero Doppler, which by default is the middle one."""
    return (bins - 1) / 2 if zero_doppler is None else zero_doppler
