"""White Gaussian noise, real or complex."""

from typing import Any

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.kernels import ratios
from tbdrun.models.noise.base import Noise, complex_normal
from tbdrun.models.window import Template
from tbdrun.numerics.random import Random


class GaussianNoise(Noise):
    def __init__(self, parameters: Any) -> None:
        super().__init__(parameters)
        self.kernel_law = ratios.Gaussian(1 / self.deviation), 0.0

    @property
    def power(self) -> float:
        return float(self.parameters.sigma or 1.0) ** 2

    @property
    def deviation(self) -> float:
        """Of the part of a cell that the target adds to."""
        return float(self.power**0.5)

    def draw(self, signal: Array, random: Random) -> Array:
        frames = random.normal(*signal.shape)
        frames *= self.deviation
        frames += signal
        return frames

    def log_ratio(self, values: Array, signal: Array) -> Array:
        return np.asarray((values.real - signal / 2) * signal / self.deviation**2)

    def for_kernel(self, frames: Array) -> Array:
        return np.asarray(frames.real * (1 / self.deviation))

    def ratio_map(self, frames: Array, template: Template) -> Array:
        return matched_filter(frames.real, self.deviation**2, template)


class ComplexGaussianNoise(GaussianNoise):
    frame_kind = "complex"

    @property
    def power(self) -> float:
        return float(self.parameters.power)

    @property
    def deviation(self) -> float:
        return float((self.power / 2) ** 0.5)

    def draw(self, signal: Array, random: Random) -> Array:
        frames = complex_normal(signal.shape, random) * self.deviation
        frames.real += signal
        return frames


def matched_filter(frames: Array, variance: float, template: Template) -> Array:
    """The log ratio of a target in each cell of real frames (..., rows, columns) in white Gaussian noise."""
    stack = np.ascontiguousarray(frames).reshape(-1, *frames.shape[-2:])
    values = np.array(template.values, np.float64)
    return ratios.gaussian_map(stack, values, *template.anchor, 1 / variance).reshape(frames.shape)
