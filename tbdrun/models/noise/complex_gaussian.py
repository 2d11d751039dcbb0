"""Circular complex white Gaussian noise. `shared.white` and `shared.coherent` give its likelihood ratios."""

from collections.abc import Iterator
from typing import Any

from tbdrun.arrays import Array
from tbdrun.models.echo import Echo
from tbdrun.models.noise.base import Noise, SpeckleSpec
from tbdrun.models.noise.shared.coherent import CoherentNoise, IncoherentNoise, draw_complex
from tbdrun.models.noise.shared.white import WhiteNoise
from tbdrun.numerics.random import Random
from tbdrun.parameters.base import Problem


class ComplexGaussianNoise(WhiteNoise):
    """Complex Gaussian noise. The target has the phase that `target.phase` gives it."""

    frame_kind = "complex"
    Parameters = SpeckleSpec

    @classmethod
    def for_frames(cls, parameters: Any, shape: tuple[int, ...], echo: Echo) -> Noise:
        if echo.shape_by("cell"):
            return IncoherentNoise(parameters, echo)
        return CoherentNoise(parameters, echo) if echo.hides_phase else cls(parameters)

    @classmethod
    def find_echo_conflicts(cls, parameters: Any, echo: Echo) -> Iterator[Problem]:
        if echo.shape_by("frame") and echo.phase == "zero":
            yield (
                ("phase",),
                "should be random: in complex frames, an echo that fades from frame to frame keeps no phase",
            )
        if echo.shape_by("cell") and echo.phase == "random":
            yield (
                ("fluctuation_draw",),
                "should be frame or trial: `phase: random` is one phase for all the target's cells, but a draw for "
                "each cell gives each its own",
            )

    def draw(self, signal: Array, random: Random) -> Array:
        return draw_complex(signal, self.power, random)
