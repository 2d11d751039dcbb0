"""The likelihood ratio of variance scaling, which multiplies the noise power by a gain g.

In Gaussian noise a cell's normalised power e has a gamma distribution of some shape m, so

    log ratio = (1 - 1/g) e - m log g.

In compound-Gaussian clutter (a spherically invariant random vector, SIRV), the n cells that share a texture have a
density h_2n(e) that depends on their summed power e alone, so

    log ratio = log h_2n(e / g) - n log g - log h_2n(e).
"""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.noise import Noise
from tbdrun.models.noise.shared.clutter import Clutter
from tbdrun.models.noise.shared.coherent import CoherentNoise
from tbdrun.models.noise.shared.detected_clutter import DetectedClutter
from tbdrun.models.noise.shared.envelope import DetectedNoise
from tbdrun.models.noise.shared.looks import MultiLookNoise
from tbdrun.models.noise.shared.white import WhiteNoise


class GammaPower:
    """The power of Gaussian noise, whether the frames are real, complex, detected or multi-look."""

    group_size = 1  # its cells are independent

    def __init__(self, noise: Noise) -> None:
        self.noise = noise
        self.gamma_shape = (0.5 if noise.frame_kind == "real" else 1.0) * getattr(noise.parameters, "looks", 1)

    def powers(self, frames: Array) -> Array:
        """Return each cell's power, in units in which its mean is `gamma_shape`."""
        return self.noise.cell_power(frames).astype(np.float64) * (self.gamma_shape / self.noise.power)

    def log_ratios(self, frames: Array, log_gain: float) -> Array:
        """Return each cell's log ratio, in the shape of `frames`."""
        return np.asarray(-np.expm1(-log_gain) * self.powers(frames) - self.gamma_shape * log_gain)


class SirvPower:
    """The power of compound-Gaussian clutter, whether or not the frames keep the phase."""

    def __init__(self, noise: Noise, clutter: Clutter) -> None:
        self.noise = noise
        self.clutter = clutter
        self.group_size = clutter.texture_cells

    def log_ratios(self, frames: Array, log_gain: float) -> Array:
        """Return the log ratio of each group of `group_size` cells, with the groups along the last axis."""
        starts = np.arange(0, frames.shape[-1], self.group_size)
        sizes = np.diff(starts, append=frames.shape[-1])
        powers = self.noise.cell_power(frames).astype(np.float64) * (2 / self.noise.power)
        sums = np.maximum(np.add.reduceat(powers, starts, axis=-1), 1e-100)
        ratios = np.empty(sums.shape)
        for size in set(sizes.tolist()):
            power = sums[..., sizes == size]
            scaled = self.clutter.log_h(power * np.exp(-log_gain), size) - size * log_gain
            ratios[..., sizes == size] = scaled - self.clutter.log_h(power, size)
        return ratios


PowerDistribution = GammaPower | SirvPower


def power_distribution(noise: Noise) -> PowerDistribution | None:
    """Return the distribution of the noise's power, or None if it is unknown, as for a user's noise model."""
    if noise.parameters.plugin:
        return None
    if isinstance(noise, WhiteNoise | CoherentNoise | DetectedNoise | MultiLookNoise):
        return GammaPower(noise)
    if isinstance(noise, DetectedClutter):
        return SirvPower(noise, noise.clutter)
    return SirvPower(noise, noise) if isinstance(noise, Clutter) else None
