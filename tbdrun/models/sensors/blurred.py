"""Sensors whose response is a Gaussian: the image and the range-Doppler map."""

import math

import numpy as np

from tbdrun.arrays import VX, Array, X, Y
from tbdrun.models.kernels.windows import GAUSSIAN
from tbdrun.models.sensors.base import SeparableSensor
from tbdrun.scenario.sensors import ImageSpec, RangeDopplerSpec


class ImageSensor(SeparableSensor):
    kernel_profile = GAUSSIAN

    def __init__(self, parameters: ImageSpec | RangeDopplerSpec) -> None:
        super().__init__(parameters)
        self.widths = np.full(2, parameters.blur)

    def profile(self, axis: int, distances: Array) -> Array:
        exponents = np.square(distances) * (-0.5 / self.widths[axis] ** 2)
        return np.asarray(np.exp(exponents, out=np.zeros_like(exponents), where=exponents > -30))  # no slow denormals

    def coordinates(self, states: Array) -> tuple[Array, Array]:
        return states[Y], states[X]

    def default_window(self) -> tuple[int, int]:
        rows, columns = (2 * math.ceil(2 * blur) + 1 for blur in self.widths)
        return rows, columns


class RangeDopplerSensor(ImageSensor):
    def __init__(self, parameters: RangeDopplerSpec) -> None:
        super().__init__(parameters)
        self.widths = self.widths * math.sqrt(2)  # the scenario gives the width of the power, not of the amplitude
        self.range_cell, self.doppler_cell = parameters.range_cell, parameters.doppler_cell
        self.zero = (self.shape[1] - 1) / 2 if parameters.zero_doppler is None else parameters.zero_doppler

    def to_cells(self, states: Array) -> Array:
        return np.array(self.coordinates(states))

    def coordinates(self, states: Array) -> tuple[Array, Array]:
        columns = states[VX] * (1 / self.doppler_cell)
        columns += self.zero
        return states[X] * (1 / self.range_cell), columns

    def place(self, states: Array, cells: Array) -> None:
        states[X] = cells[0] * self.range_cell
        states[VX] = (cells[1] - self.zero) * self.doppler_cell

    def birth_box(self, max_speed: float) -> tuple[Array, Array]:
        """The frame sees the speed, so its limit cuts the Doppler axis."""
        reach = max(max_speed / abs(self.doppler_cell), 1e-3)
        zero = min(max(self.zero, self.low[1]), self.high[1])
        return np.maximum(self.low, [-np.inf, zero - reach]), np.minimum(self.high, [np.inf, zero + reach])
