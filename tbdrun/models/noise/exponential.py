"""Frames after a square-law detector. `shared.envelope` and `shared.looks` give their likelihood ratios."""

from typing import Any

from pydantic import Field

from tbdrun.models.echo import Echo
from tbdrun.models.noise.base import Noise, SpeckleSpec
from tbdrun.models.noise.shared.envelope import DetectedNoise
from tbdrun.models.noise.shared.mapped import FluctuationAveraged


class ExponentialNoise(DetectedNoise):
    """The power of the target plus complex Gaussian noise (a square-law detector), or the mean of several looks."""

    frame_kind = "power"

    class Parameters(SpeckleSpec):
        looks: int = Field(
            1, ge=1, le=1000, description="Independent looks that a cell integrates noncoherently. SNR is that of one."
        )

    @classmethod
    def for_frames(cls, parameters: Any, shape: tuple[int, ...], echo: Echo) -> Noise:
        if parameters.looks == 1:
            return super().for_frames(parameters, shape, echo)
        from tbdrun.models.noise.shared.looks import MultiLookNoise  # SciPy adds half a second to a start

        if echo.shape_by("frame"):
            return FluctuationAveraged(MultiLookNoise(parameters), echo)
        return MultiLookNoise(parameters, echo)
