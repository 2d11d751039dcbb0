"""Centroids, widths and amplitudes of point sources, by Gaussian-weighted moments of small cutouts."""

import math
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import Array
from tbdrun.recordings.cleaning.robust import quantile

_CENTROID_STEPS = 5


class Moments(NamedTuple):
    """The measurements (n,) of sources. Positions are column + j row."""

    positions: Array
    peaks: Array  # the least-squares amplitude of the PSF
    widths: Array  # the sigma of the Gaussian with the same weighted second moment


class Cutouts:
    """Square cutouts around the cells nearest to some positions, less the median of each one's border.

    A cell beyond the image, or NaN, has no weight.
    """

    def __init__(self, image: Array, positions: Array, psf_sigma: float) -> None:
        self.psf_sigma = psf_sigma
        radius = math.ceil(3.3 * psf_sigma)
        steps = np.arange(-radius, radius + 1)
        self.rows, self.columns = (np.rint(at).astype(int)[:, None] + steps for at in (positions.imag, positions.real))
        rows, columns = self.rows.clip(0, len(image) - 1), self.columns.clip(0, image.shape[1] - 1)
        values = image[rows[:, :, None], columns[:, None]]
        values[(rows != self.rows)[:, :, None] | (columns != self.columns)[:, None]] = np.nan
        is_border = np.maximum.outer(np.abs(steps), np.abs(steps)) == radius
        values -= np.nan_to_num(quantile(values[:, is_border], 0.5))[:, None, None]
        self.is_known = ~np.isnan(values)
        self.values = np.where(self.is_known, values, 0)

    def forced(self, positions: Array) -> Array:
        """Return the PSF's amplitudes (n,) at these positions, or NaN where under half of its energy is known."""
        down, across = self._profiles(positions, 0)
        energy = _weighted(self.is_known, down**2, across**2)
        is_seen = energy > 0.5 * math.pi * self.psf_sigma**2
        return np.asarray(_weighted(self.values, down, across) / np.where(is_seen, energy, np.nan))

    def measure(self, positions: Array) -> Moments:
        """Return the moments of the sources near these positions, after moving each weight on to its centroid."""
        with np.errstate(divide="ignore", invalid="ignore"):
            for _ in range(_CENTROID_STEPS):
                total, first, _ = self._moments(positions)
                step = np.where(total > 0, 2 * first, 0)  # exact for a source as wide as the weight
                positions = positions + step / np.maximum(np.abs(step) / self.psf_sigma, 1)
            _, _, second = self._moments(positions)
            widths = np.maximum(1 / np.maximum(second, 1e-6) - self.psf_sigma**-2, 1e-2) ** -0.5
        return Moments(positions, self.forced(positions), widths)

    def _moments(self, positions: Array) -> tuple[Array, Array, Array]:
        """Return the weighted sum, the mean offset, and the mean squared offset on one axis, each as (n,)."""
        down, across = zip(*(self._profiles(positions, power) for power in range(3)), strict=True)
        total = _weighted(self.values, down[0], across[0])
        first = _weighted(self.values, down[0], across[1]) + 1j * _weighted(self.values, down[1], across[0])
        second = _weighted(self.values, down[0], across[2]) + _weighted(self.values, down[2], across[0])
        return total, first / total, second / (2 * total)

    def _profiles(self, positions: Array, power: int) -> tuple[Array, Array]:
        """Return the Gaussian weight times the offset to this power, by row and by column, each as (n, side)."""
        offsets = (self.rows - positions.imag[:, None], self.columns - positions.real[:, None])
        down, across = (np.float32(np.exp(-0.5 * (d / self.psf_sigma) ** 2) * d**power) for d in offsets)
        return np.asarray(down), np.asarray(across)


def _weighted(values: Array, down: Array, across: Array) -> Array:
    return np.asarray(np.vecdot(np.vecdot(values, across[:, None]), down))


def matched_gain(psf_sigma: float, axes: int = 2) -> float:
    """Return the matched filter's SNR for a Gaussian PSF whose peak is one noise sigma."""
    return float((math.sqrt(math.pi) * psf_sigma) ** (axes / 2))
