"""The range-Doppler map, whose rows are range and whose columns are Doppler.

See Boers and Driessen, "Particle filter based detection for tracking", 2001.
"""

import math
from typing import Any

import numpy as np
from pydantic import Field, field_validator

from tbdrun.arrays import COLUMN, ROW, VX, Array, X
from tbdrun.models.sensors.base import PeriodicRow, PsfSigma, zero_bin
from tbdrun.models.sensors.shared.receiver import ReceiverSensor, ReceiverSpec
from tbdrun.parameters.limits import NonNegative, Positive, Real


class RangeDopplerSensor(ReceiverSensor):
    """A range-Doppler map (Boers and Driessen). `x` is range in m and `vx` range rate in m/s."""

    unit = "m"
    frame_axes = (2,)
    measures_range = True

    class Parameters(ReceiverSpec):
        range_start: NonNegative = Field(0.0, description="Range of the centre of cell 0, m.")
        range_cell: Positive = Field(description="Size of a range cell, m.")
        doppler_cell: Real = Field(
            description="Size of a Doppler bin, m/s; negative if the range rate falls along the axis."
        )
        blur: PsfSigma | tuple[PsfSigma, PsfSigma] = Field(
            0.6, description="Standard deviation of the PSF in power, in cells: one value, or [range, Doppler]."
        )
        zero_doppler: Real | None = Field(None, description="The bin of zero Doppler. Default: the middle.")

        @field_validator("doppler_cell")
        @classmethod
        def _check_size(cls, size: float) -> float:
            if abs(size) < 1e-12:
                raise ValueError("should not be 0")
            return size

        @property
        def state_axes(self) -> int:
            return 1

        @property
        def periodic_rows(self) -> tuple[PeriodicRow, ...]:
            if not (self.cells and self.wrapping_axes and self.wrapping_axes[ROW]):
                return ()
            return (PeriodicRow(X, self.range_start - self.range_cell / 2, self.cells[ROW] * self.range_cell),)

    @classmethod
    def changes_for_crop(
        cls, parameters: Parameters, whole: tuple[int, ...], kept: tuple[range, ...]
    ) -> dict[str, Any]:
        changes = super().changes_for_crop(parameters, whole, kept)
        if kept[ROW].start:
            changes["range_start"] = parameters.range_start + kept[ROW].start * parameters.range_cell
        if len(kept[COLUMN]) < whole[COLUMN]:
            changes["zero_doppler"] = zero_bin(parameters.zero_doppler, whole[COLUMN]) - kept[COLUMN].start
        return changes

    def __init__(self, parameters: Parameters) -> None:
        super().__init__(parameters)
        # The scenario gives the width of the power, not of the amplitude.
        self.widths = np.full(len(self.shape), parameters.blur) * math.sqrt(2)
        self.zero = zero_bin(parameters.zero_doppler, self.shape[COLUMN])
        self.alias_axes = (COLUMN,) if self.frame_geometry.periods[COLUMN] else ()

    def to_cells(self, states: Array) -> Array:
        return np.array(self.coordinates(states))

    def coordinates(self, states: Array) -> tuple[Array, Array]:
        columns = states[VX] * (1 / self.parameters.doppler_cell)
        columns += self.zero
        return (states[X] - self.parameters.range_start) * (1 / self.parameters.range_cell), columns

    def place(self, states: Array, cells: Array) -> None:
        states[X] = cells[ROW] * self.parameters.range_cell + self.parameters.range_start
        states[VX] = (cells[COLUMN] - self.zero) * self.parameters.doppler_cell

    def birth_box(self, max_speed: float) -> tuple[Array, Array]:
        """Return the birth region, whose Doppler axis is cut by the speed limit."""
        reach = max(max_speed / abs(self.parameters.doppler_cell), 1e-3)
        return self.speed_box(COLUMN, float(np.clip(self.zero, *self.frame_geometry.limits[COLUMN])), reach)
