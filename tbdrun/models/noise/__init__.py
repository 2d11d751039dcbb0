"""Noise laws, each in the file named after its type: drawing frames, and likelihood ratios."""

from tbdrun.models.noise.base import Noise, NoiseSpec

__all__ = ["Noise", "build_noise"]


def build_noise(spec: NoiseSpec, shape: tuple[int, ...], fluctuation: str = "steady") -> Noise:
    noise: Noise = spec.part_class.for_frames(spec, shape, fluctuation)
    return noise
