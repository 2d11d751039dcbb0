"""Noise models, each in the file named after its type. They draw frames and compute likelihood ratios."""

import numpy as np

from tbdrun.models.echo import STEADY, Echo
from tbdrun.models.noise.base import Noise, NoiseSpec, SpeckleSpec
from tbdrun.models.sensors import Sensor

__all__ = ["Noise", "build_noise", "build_noise_for"]


def build_noise(spec: NoiseSpec, shape: tuple[int, ...], echo: Echo = STEADY) -> Noise:
    """Return a section's noise model for frames of this shape and such a target, with speckle taken as white."""
    noise: Noise = spec.part_class.for_frames(spec, shape, echo)
    return noise


def build_noise_for(sensor: Sensor, spec: NoiseSpec, echo: Echo = STEADY) -> Noise:
    """Return the noise model for a sensor's frames, whose speckle a taper or the section may correlate."""
    if isinstance(spec, SpeckleSpec) and (sensor.axis_tapers or np.any(spec.correlation)):
        from tbdrun.models.noise.shared.correlated_speckle import CorrelatedSpeckle  # SciPy is slow to import

        noise = CorrelatedSpeckle(spec, sensor, echo)
        if noise.frame_kind == "complex" or not all(axis is None or axis.is_white for axis in noise.axis_transforms):
            return noise
    return build_noise(spec, sensor.shape, echo)
