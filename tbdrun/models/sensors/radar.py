"""A search radar at the origin, which sees range, Doppler and bearing, or range and bearing.

    range = √(x² + y²),      range rate = (x vx + y vy) / range,      bearing = atan2(x, y)

A newborn target is uniform over range and bearing, and over a square of velocities. A range rate picks one chord of
that square, whose length depends on the bearing, so births are not uniform over Doppler.
"""

import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from tbdrun.arrays import VX, VY, Array, Positions, X, Y
from tbdrun.models.belief import Belief
from tbdrun.models.kernels.polar import Polar, cross_speeds, polar_cells
from tbdrun.models.sensors.base import PsfSigma, zero_bin
from tbdrun.models.sensors.shared.receiver import ReceiverSensor, ReceiverSpec
from tbdrun.numerics.random import Random
from tbdrun.parameters.base import Problem, failure
from tbdrun.parameters.limits import NonNegative, Positive, Real

RANGE, DOPPLER = range(2)
BEARING = -1
_SLOWEST = 1e-3  # Doppler cells: a limit of 0 on speed would leave the births no room


class RadarSensor(ReceiverSensor):
    """A target in `x` and `y`, m from the radar, seen in range, Doppler and bearing, or in range and bearing."""

    unit = "m"
    frame_axes = (2, 3)
    curves = True
    measures_range = True

    class Parameters(ReceiverSpec):
        range_start: NonNegative = Field(0.0, description="Range of the centre of cell 0, m.")
        range_cell: Positive = Field(description="Size of a range cell, m.")
        doppler_cell: Real | None = Field(
            None,
            description="Size of a Doppler bin, m/s of range rate; negative if that falls along the axis. "
            "Required with three `cells`.",
        )
        zero_doppler: Real | None = Field(None, description="The bin of zero Doppler. Default: the middle.")
        bearing_start: Real = Field(0.0, description="Bearing of the centre of cell 0, degrees from y toward x.")
        bearing_cell: Positive = Field(description="Size of a bearing cell, degrees.")
        blur: PsfSigma | tuple[PsfSigma, ...] = Field(
            0.6, description="Standard deviation of the PSF in power, in cells: one value, or one for each axis."
        )

        @model_validator(mode="after")
        def _check_axes(self) -> Self:
            problems: list[Problem] = []
            if self.has_layers and abs(self.doppler_cell or 0) < 1e-12:
                problems.append((("doppler_cell",), "is required with three `cells`, and should not be 0"))
            if self.cells and isinstance(self.blur, tuple) and len(self.blur) != len(self.cells):
                problems.append((("blur",), f"has {len(self.blur)} values, but `cells` has {len(self.cells)} axes"))
            if self.cells and (span := self.cells[BEARING] * self.bearing_cell) > 360 + 1e-6:
                problems.append((("bearing_cell",), f"makes the last axis span {span:g} degrees, more than a circle"))
            if len(self.wrapping_axes) > 1 and self.wrapping_axes[BEARING] and span < 360 - 1e-3:
                problems.append((("wraps",), f"joins the ends of the bearing axis, which spans only {span:g} degrees"))
            if problems:
                raise failure(problems)
            return self

    @classmethod
    def find_conflicts(cls, parameters: Parameters, belief: Belief) -> Iterator[Problem]:
        yield from super().find_conflicts(parameters, belief)
        if parameters.has_layers:
            low, high = cls(parameters).birth_box(belief.max_speed)
            if high[DOPPLER] <= low[DOPPLER]:
                yield (
                    ("zero_doppler",),
                    f"puts every target within max_speed, {belief.max_speed:g} m/s, off the Doppler axis",
                )

    @classmethod
    def changes_for_crop(
        cls, parameters: Parameters, whole: tuple[int, ...], kept: tuple[range, ...]
    ) -> dict[str, Any]:
        changes = super().changes_for_crop(parameters, whole, kept) | {
            "range_start": parameters.range_start + kept[RANGE].start * parameters.range_cell,
            "bearing_start": parameters.bearing_start + kept[BEARING].start * parameters.bearing_cell,
        }
        if len(whole) > 2 and len(kept[DOPPLER]) < whole[DOPPLER]:
            changes["zero_doppler"] = zero_bin(parameters.zero_doppler, whole[DOPPLER]) - kept[DOPPLER].start
        return changes

    def __init__(self, parameters: Parameters) -> None:
        super().__init__(parameters)
        self.has_doppler = parameters.has_layers
        self.axis_names = ("range cell", *["Doppler bin"] * self.has_doppler, "bearing cell")
        # The scenario gives the width of the power, not of the amplitude.
        self.widths = np.full(len(self.shape), parameters.blur) * math.sqrt(2)
        self.doppler_cell = parameters.doppler_cell or 1.0
        self.zero = zero_bin(parameters.zero_doppler, self.shape[DOPPLER])
        self.bearing_cell = math.radians(parameters.bearing_cell)
        # Bearings are measured from the middle of the sector, so that they wrap behind it.
        self.middle_cell = (self.shape[BEARING] - 1) / 2
        self.boresight = math.radians(parameters.bearing_start % 360) + self.middle_cell * self.bearing_cell
        self.low[RANGE] = max(self.low[RANGE], -parameters.range_start / parameters.range_cell)
        self.alias_axes = tuple(np.flatnonzero(self.frame_geometry.periods[:BEARING]).tolist())
        self._polar = Polar(
            math.sin(self.boresight),
            math.cos(self.boresight),
            float(parameters.range_start),
            1 / parameters.range_cell,
            1 / self.bearing_cell,
            self.middle_cell,
            1 / self.doppler_cell,
            float(self.zero),
        )

    def to_cells(self, states: Array) -> Array:
        x = states[X]
        y = states[Y]
        sine = self._polar.sine
        cosine = self._polar.cosine
        distance = np.sqrt(x * x + y * y)
        cells = np.empty((len(self.shape), *x.shape), distance.dtype)
        cells[RANGE] = (distance - self.parameters.range_start) / self.parameters.range_cell
        cells[BEARING] = np.arctan2(x * cosine - y * sine, x * sine + y * cosine) / self.bearing_cell + self.middle_cell
        if self.has_doppler:
            rate = (x * states[VX] + y * states[VY]) / np.maximum(distance, 1e-20)
            cells[DOPPLER] = rate / self.doppler_cell + self.zero
        return cells

    def coordinates(self, states: Array) -> Positions:
        cells = np.empty((len(self.shape), states.shape[1]), np.float32)
        polar_cells(np.ascontiguousarray(states, np.float32), self._polar, cells)
        return tuple(cells)

    def place(self, states: Array, cells: Array) -> None:
        sine, cosine = self._direction(cells)
        self._write_state(states, cells, sine, cosine, states[VX] * cosine - states[VY] * sine)

    def birth_box(self, max_speed: float) -> tuple[Array, Array]:
        if not self.has_doppler:
            return self.low, self.high
        sine, cosine = self._direction(np.linspace(self.low, self.high, 721).T)
        reach = self._speed(max_speed) * (np.abs(sine) + np.abs(cosine)).max() / abs(self.doppler_cell)
        return self.speed_box(DOPPLER, self.zero, reach)

    def birth_density(self, cells: Array, max_speed: float) -> Array | None:
        if not self.has_doppler:
            return None
        low, high = self._cross_speeds(cells, *self._direction(cells), max_speed)
        return np.asarray(np.maximum(high - low, 0) / (2 * math.sqrt(2) * self._speed(max_speed)))

    def place_newborn(self, states: Array, cells: Array, max_speed: float, random: Random) -> None:
        if not self.has_doppler:
            self.place(states, cells)
            return
        sine, cosine = self._direction(cells)
        low, high = self._cross_speeds(cells, sine, cosine, max_speed)
        across = np.where(high > low, low + (high - low) * random.uniform(low.size), 0)
        self._write_state(states, cells, sine, cosine, across)

    def _speed(self, max_speed: float) -> float:
        return max(max_speed, _SLOWEST * abs(self.doppler_cell))

    def _direction(self, cells: Array) -> tuple[Array, Array]:
        """Return the sine and the cosine of the bearing of `cells`, each as (n,)."""
        bearing = (cells[BEARING] - self.middle_cell) * self.bearing_cell + self.boresight
        return np.sin(bearing), np.cos(bearing)

    def _range_rate(self, cells: Array) -> Array:
        return np.asarray((cells[DOPPLER] - self.zero) * self.doppler_cell)

    def _cross_speeds(self, cells: Array, sine: Array, cosine: Array, max_speed: float) -> tuple[Array, Array]:
        """Return the lowest and highest cross-range speed that keep vx and vy within the limit, given `cells`."""
        rates, sines, cosines = map(np.ascontiguousarray, (self._range_rate(cells), sine, cosine))
        low, high = cross_speeds(rates, sines, cosines, sines.dtype.type(self._speed(max_speed)))
        return low, high

    def _write_state(self, states: Array, cells: Array, sine: Array, cosine: Array, across: Array) -> None:
        """Set the states from their cells and from `across`, their speed toward higher bearings."""
        parameters = self.parameters
        # At the radar itself a target would have no bearing.
        distance = np.maximum(
            parameters.range_start + cells[RANGE] * parameters.range_cell, 1e-4 * parameters.range_cell
        )
        states[X] = distance * sine
        states[Y] = distance * cosine
        if self.has_doppler:
            rate = self._range_rate(cells)
            states[VX] = rate * sine + across * cosine
            states[VY] = rate * cosine - across * sine
