"""White Gaussian noise in both quadratures."""

from tbdrun.arrays import Array
from tbdrun.models.noise.base import PowerSpec, complex_normal
from tbdrun.models.noise.shared.white import WhiteNoise
from tbdrun.numerics.random import Random


class ComplexGaussianNoise(WhiteNoise):
    """Complex Gaussian noise. The target has phase 0."""

    frame_kind = "complex"
    Parameters = PowerSpec

    @property
    def deviation(self) -> float:
        return float((self.power / 2) ** 0.5)

    def draw(self, signal: Array, random: Random) -> Array:
        frames = complex_normal(signal.shape, random) * self.deviation
        frames.real += signal
        return frames
