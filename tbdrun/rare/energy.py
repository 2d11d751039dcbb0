"""The likelihood ratio of noise whose power has been multiplied by a gain."""

from abc import ABC, abstractmethod

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.noise import Noise
from tbdrun.models.noise.shared.clutter import Clutter
from tbdrun.models.noise.shared.envelope import DetectedNoise
from tbdrun.models.noise.shared.looks import MultiLookNoise
from tbdrun.models.noise.shared.spiky import DetectedClutter
from tbdrun.models.noise.shared.white import WhiteNoise


class EnergyLaw(ABC):
    """`group` cells in a row depend on each other, and always share a gain."""

    group = 1

    @abstractmethod
    def log_ratios(self, frames: Array, log_gain: float) -> Array:
        """For each group, log p(group | the gain) - log p(group)."""


class GammaEnergy(EnergyLaw):
    """Gaussian noise in any form: a cell's power has a gamma law, so the log ratio is linear in it."""

    def __init__(self, noise: Noise) -> None:
        self.noise = noise
        self.order = (0.5 if noise.frame_kind == "real" else 1.0) * getattr(noise.parameters, "looks", 1)

    def energies(self, frames: Array) -> Array:
        """In units in which their mean is `order`."""
        return self.noise.cell_power(frames).astype(np.float64) * (self.order / self.noise.power)

    def log_ratios(self, frames: Array, log_gain: float) -> Array:
        return np.asarray(-np.expm1(-log_gain) * self.energies(frames) - self.order * log_gain)


class ClutterEnergy(EnergyLaw):
    """A group's density depends on its summed power alone, whether or not the frames keep the phase."""

    def __init__(self, noise: Noise, clutter: Clutter) -> None:
        self.noise = noise
        self.clutter = clutter
        self.group = clutter.texture_cells

    def log_ratios(self, frames: Array, log_gain: float) -> Array:
        starts = np.arange(0, frames.shape[-1], self.group)
        sizes = np.diff(starts, append=frames.shape[-1])
        powers = self.noise.cell_power(frames).astype(np.float64) * (2 / self.noise.power)
        energies = np.maximum(np.add.reduceat(powers, starts, axis=-1), 1e-100)
        ratios = np.empty(energies.shape)
        for size in set(sizes.tolist()):
            energy = energies[..., sizes == size]
            scaled = self.clutter.log_h(energy * np.exp(-log_gain), size) - size * log_gain
            ratios[..., sizes == size] = scaled - self.clutter.log_h(energy, size)
        return ratios


def energy_law(noise: Noise) -> EnergyLaw | None:
    """None where the density is not known, as for a user's law, which gives only the ratio of a signal."""
    if noise.parameters.plugin:
        return None
    if isinstance(noise, WhiteNoise | DetectedNoise | MultiLookNoise):
        return GammaEnergy(noise)
    if isinstance(noise, DetectedClutter):
        return ClutterEnergy(noise, noise.clutter)
    return ClutterEnergy(noise, noise) if isinstance(noise, Clutter) else None
