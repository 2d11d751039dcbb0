"""Noise laws, each in the file named after its type: drawing frames, and likelihood ratios."""

from tbdrun.models.echo import STEADY, Echo
from tbdrun.models.noise.base import Noise, NoiseSpec

__all__ = ["Noise", "build_noise"]


def build_noise(spec: NoiseSpec, shape: tuple[int, ...], echo: Echo = STEADY) -> Noise:
    noise: Noise = spec.part_class.for_frames(spec, shape, echo)
    return noise
