"""Real Gaussian noise. `shared.white` and `shared.correlated` give its likelihood ratios."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from pydantic import Field

from tbdrun.arrays import Array
from tbdrun.models.belief import Belief
from tbdrun.models.echo import Echo
from tbdrun.models.noise.base import Correlation, LevelSpec, Noise
from tbdrun.models.noise.shared.white import WhiteNoise
from tbdrun.numerics.random import Random
from tbdrun.parameters.base import Problem
from tbdrun.parameters.limits import Positive


class GaussianNoise(WhiteNoise):
    """Real Gaussian noise, white or correlated between cells."""

    ratio_is_matched_filter = True

    class Parameters(LevelSpec):
        exclusive = (("covariance", "correlation"), ("covariance", "sigma"))

        sigma: Positive | None = Field(None, description="Standard deviation in a cell. Default 1.")
        correlation: Correlation | tuple[Correlation, ...] | None = Field(
            None,
            description="Correlation of neighbouring cells in a first-order Gauss-Markov random field: one value, or "
            "one for each axis. Along each axis it falls as this to the power of the distance.",
        )
        covariance: tuple[tuple[float, ...], ...] | None = Field(
            None,
            description="The whole covariance matrix, over cells in row order. "
            "The mean of its diagonal is the noise power in the SNR.",
        )

        def implied(self, changes: Mapping[str, Any]) -> dict[str, Any]:
            """Return the `sigma` that keeps the noise power, if `changes` do away with the covariance."""
            dropped = {"correlation", "covariance"} & changes.keys() and not changes.get("covariance")
            if not (self.covariance and dropped):
                return {}
            diagonal = [abs(row[index]) for index, row in enumerate(self.covariance) if index < len(row)]
            return {"sigma": (sum(diagonal) / len(self.covariance)) ** 0.5}

    @classmethod
    def find_conflicts(cls, parameters: Parameters, belief: Belief) -> Iterator[Problem]:
        matrix = parameters.covariance
        key = "covariance" if matrix else "correlation" if np.any(parameters.correlation) else None
        if key and belief.sensor.has_layers:
            yield (key,), "takes frames of one or two axes, and these have three"
        if key and belief.sensor.wrapping_axes:
            yield (key,), "of real Gaussian noise ends at the frame's edges, so it does not go with sensor.wraps"
        if matrix is None or not belief.sensor.cells:
            return
        cells = math.prod(belief.sensor.cells)
        if len(matrix) != cells or any(len(row) != cells for row in matrix):
            yield ("covariance",), f"should be {cells} rows of {cells}, one for each cell"
        elif not np.allclose(matrix, np.transpose(matrix), rtol=1e-9, atol=0) or np.linalg.eigvalsh(matrix).min() <= 0:
            yield ("covariance",), "should be symmetric and positive definite"

    @classmethod
    def for_frames(cls, parameters: Parameters, shape: tuple[int, ...], echo: Echo) -> Noise:
        if not (np.any(parameters.correlation) or parameters.covariance):
            return cls(parameters)
        from tbdrun.models.noise.shared.correlated import CorrelatedNoise  # SciPy adds half a second to a start

        return CorrelatedNoise(parameters, shape)

    @property
    def power(self) -> float:
        return float(self.parameters.sigma or 1.0) ** 2

    def draw(self, signal: Array, random: Random) -> Array:
        frames = random.normal(*signal.shape)
        frames *= self.deviation
        frames += signal
        return frames
