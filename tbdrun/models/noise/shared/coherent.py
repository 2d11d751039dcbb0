"""Complex Gaussian frames with a target whose phase is unknown."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.echo import Echo
from tbdrun.models.kernels import pooled
from tbdrun.models.noise.base import KernelLaw, complex_normal
from tbdrun.models.noise.shared.envelope import DetectedNoise
from tbdrun.models.noise.shared.mapped import WindowNoise
from tbdrun.numerics.random import Random
from tbdrun.parameters.base import Problem


class CoherentNoise(WindowNoise):
    """The target's cells share the phase. The ratio rises with the magnitude of the matched filter's output."""

    frame_kind = "complex"
    ratio_is_matched_filter = True

    def __init__(self, parameters: Any, echo: Echo) -> None:
        super().__init__(parameters)
        self.echo = echo
        law = pooled.Coherent(self.power**-0.5, float(echo.shape_by("frame")))
        self.kernel_law = KernelLaw(law, is_pooled=True, planes=2)

    def draw(self, signal: Array, random: Random) -> Array:
        return draw_complex(signal, self.power, random)

    def for_kernel(self, frames: Array) -> Array:
        scaled = frames * self.power**-0.5  # a product is NaN in both parts if the cell is in either
        return np.array([scaled.real, scaled.imag])


class IncoherentNoise(DetectedNoise):
    """Each cell has a power and a phase of its own, so its magnitude says all."""

    frame_kind = "complex"

    def draw(self, signal: Array, random: Random) -> Array:
        return draw_complex(signal, self.power, random)

    def relative_power(self, frames: Array) -> Array:
        return np.asarray(np.square(np.abs(frames) * self.power**-0.5))


def draw_complex(signal: Array, power: float, random: Random) -> Array:
    frames: Array = complex_normal(signal.shape, random) * (power / 2) ** 0.5
    frames += signal
    return frames


def find_phase_conflicts(echo: Echo) -> Iterator[Problem]:
    """For any law of complex frames."""
    if echo.shape_by("frame") and echo.phase == "zero":
        yield ("phase",), "should be random: in complex frames, an echo that fades from frame to frame keeps no phase"
    if echo.shape_by("cell") and echo.phase == "random":
        yield (
            ("fluctuation_draw",),
            "should be frame or trial: `phase: random` is one phase for all the target's cells, but a draw for each "
            "cell gives each its own",
        )
