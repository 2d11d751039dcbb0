"""Noise laws: drawing frames, and likelihood ratios."""

from tbdrun.models.noise.base import Noise
from tbdrun.models.noise.envelope import ExponentialNoise, RayleighNoise
from tbdrun.models.noise.gaussian import ComplexGaussianNoise, GaussianNoise
from tbdrun.scenario.noise import GaussianSpec, NoiseSpec

__all__ = ["Noise", "build_noise"]


def build_noise(spec: NoiseSpec, shape: tuple[int, int], fluctuation: str = "steady") -> Noise:
    """The laws that need SciPy are imported only when asked for, as it adds half a second to every start."""
    if spec.plugin:
        noise: Noise = spec.plugin(spec)
        return noise
    if isinstance(spec, GaussianSpec) and (spec.correlation or spec.covariance):
        from tbdrun.models.noise.correlated import CorrelatedNoise

        return CorrelatedNoise(spec, shape)
    if spec.type in ("k", "weibull"):
        from tbdrun.models.noise.clutter import KClutter, WeibullClutter

        return KClutter(spec) if spec.type == "k" else WeibullClutter(spec)
    if spec.type in ("rayleigh", "exponential"):
        return (RayleighNoise if spec.type == "rayleigh" else ExponentialNoise)(spec, fluctuation)
    return (GaussianNoise if spec.type == "gaussian" else ComplexGaussianNoise)(spec)
