"""Frames after an envelope detector. `shared.envelope` gives their likelihood ratios."""

from tbdrun.models.noise.base import SpeckleSpec
from tbdrun.models.noise.shared.envelope import DetectedNoise


class RayleighNoise(DetectedNoise):
    """The envelope of the target plus complex Gaussian noise: Rayleigh without a target, Rician with a steady one."""

    frame_kind = "envelope"
    Parameters = SpeckleSpec
