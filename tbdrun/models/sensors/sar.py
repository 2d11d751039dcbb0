"""Gao and Li's SAR image.

Radial speed shifts a target in azimuth by ground range x vy / platform speed. One frame therefore cannot tell
x from vy; the range walk over several frames can.
"""

import math

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.kernels import geometry
from tbdrun.models.kernels.windows import SINC
from tbdrun.models.sensors.base import SeparableSensor
from tbdrun.scenario.sensors import SarSpec


class SarSensor(SeparableSensor):
    kernel_profile = SINC

    def __init__(self, parameters: SarSpec) -> None:
        super().__init__(parameters)
        p = parameters
        self.widths = np.array([p.doppler_bandwidth / p.prf, p.bandwidth / p.sample_rate])  # cycles a cell
        self._constants = np.array(
            [
                p.ground_range,
                math.hypot(p.ground_range, p.platform_height),
                1 / p.platform_speed,
                p.prf / p.platform_speed,
                1 / p.slant_cell,
                (self.shape[0] - 1) / 2,
                (self.shape[1] - 1) / 2,
            ]
        )

    def profile(self, axis: int, distances: Array) -> Array:
        return np.asarray(np.sinc(self.widths[axis] * distances))

    def to_cells(self, states: Array) -> Array:
        return geometry.sar_to_cells(np.ascontiguousarray(states), self._constants.astype(states.dtype))

    def place(self, states: Array, cells: Array) -> None:
        geometry.sar_place(states, np.ascontiguousarray(cells, states.dtype), self._constants.astype(states.dtype))

    def default_window(self) -> tuple[int, int]:
        rows, columns = (2 * max(1, round(1 / bandwidth)) + 1 for bandwidth in self.widths)
        return rows, columns
