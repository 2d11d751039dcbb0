"""Measuring declared tracks on the frames: each entry's position and flux, and each track's stacked SNR."""

import math

import numpy as np

from tbdrun.arrays import Array
from tbdrun.recordings.cleaning.photometry import Cutouts, matched_gain
from tbdrun.recordings.cleaning.pipeline import Cleaned, ExpectedFrames
from tbdrun.recordings.cleaning.robust import median, robust_sigma
from tbdrun.recordings.cleaning.spool import Frames
from tbdrun.recordings.noise.correlation import first_frames
from tbdrun.tracking.coordinates import Coordinates, as_cells, as_complex
from tbdrun.tracking.tables import Declared

_CENTROID_SNR = 6.0  # below it, the filter's position is better than one frame's centroid
_WIDTH_SNR = 30.0  # above it, a source's own width is known well enough for its flux
_LEAST_ENERGY = 0.95  # of the PSF's, that must lie on known cells
# In PSF sigmas: no shift, and then opposite pairs in four directions.
_BESIDE = 4 * as_cells(np.r_[0, np.outer(np.exp(0.25j * np.pi * np.arange(4)), [1, -1]).ravel()]).T


class Measurer:
    """A recording's cleaned frames, with what undoes their scaling, dimming and clipping."""

    def __init__(self, frames: Frames, cleaned: Cleaned, expected: ExpectedFrames, coordinates: Coordinates) -> None:
        self.frames = frames
        self.cleaned = cleaned
        self.psf_sigma = expected.psf_sigma
        self.coordinates = coordinates
        self.is_image = expected.kind == "real" and frames.ndim == 3
        sample = _real(first_frames(frames))
        self.level, self.noise = median(sample), robust_sigma(sample)

    def photometry(self, declared: Declared) -> tuple[Array, Array]:
        """Return the measured cells (axes, n) and the fluxes (n,), which are NaN unless the frames are real images."""
        cells, fluxes = declared.cells.astype(float), np.full(declared.frames.size, np.nan)
        for number in np.unique(declared.frames) if self.is_image else ():
            own = declared.frames == number
            cells[:, own], fluxes[own] = self._in_frame(number, as_complex(cells[:, own]))
        return cells, fluxes

    def _in_frame(self, number: int, estimates: Array) -> tuple[Array, Array]:
        calibration, field = self.cleaned.calibration, self.cleaned.field
        cutouts = Cutouts(calibration.unlimited(self.frames[number], number), estimates, self.psf_sigma)
        scales = self._scales(number, cutouts)
        typical = np.median(scales, axis=(1, 2))
        cutouts.values *= np.nan_to_num(scales / typical[:, None, None], nan=1)
        found = cutouts.measure(estimates)
        snrs = found.peaks * matched_gain(self.psf_sigma) / self.noise
        is_clear = (snrs > _CENTROID_SNR) & (np.abs(found.positions - estimates) < 2 * self.psf_sigma)
        positions = np.where(is_clear, found.positions, estimates)
        of_stars = field.widths[number] if field else math.nan
        widths = np.where(is_clear & (snrs > _WIDTH_SNR), found.widths, self.psf_sigma)
        widths = np.where(math.isnan(of_stars), widths, of_stars)
        # This is the integral of a Gaussian of that width, given the amplitude that fits the PSF to it.
        fluxes = cutouts.forced(positions) * math.pi * (self.psf_sigma**2 + widths**2)
        return as_cells(positions), fluxes * typical

    def _scales(self, number: int, cutouts: Cutouts) -> Array:
        """Return the recording's units in one cleaned unit, for each cell of the cutouts."""
        cells = np.reshape(np.broadcast_arrays(cutouts.rows[:, :, None], cutouts.columns[:, None]), (2, -1))
        on_detector = self.coordinates.as_recorded(cells, np.full(cells.shape[1], number)) - self.coordinates.corner
        return self.cleaned.calibration.scales(number, cells, on_detector).reshape(cutouts.values.shape)

    def snrs(self, track: Declared) -> Array:
        """Return the matched filter's SNR in each frame on a track's smoothed path, or NaN where it is masked.

        The result is (paths, n). In an image, the path is followed by pairs of parallel ones on opposite sides of it.
        These frames are dimmed and clipped, so that no one of them can outweigh the rest.
        """
        path = track.smoothed_cells()[1 - self.frames.ndim :]
        shifts = self.psf_sigma * _BESIDE if self.is_image else np.zeros((1, len(path)))
        radius = math.ceil(2.5 * self.psf_sigma + np.abs(shifts).max())
        cells = np.rint(path).astype(int)[..., None] + np.arange(-radius, radius + 1)
        is_inside = (cells >= 0) & (cells < np.reshape(self.frames.shape[1:], (-1, 1, 1)))
        indices = zip(track.frames, (cells * is_inside).swapaxes(0, 1), strict=True)
        stamps = np.array([_real(self.frames[number][np.ix_(*index)]) for number, index in indices])
        values, is_known = np.nan_to_num((stamps - self.level) / self.noise), ~np.isnan(stamps)
        found = []
        for shift in shifts:
            profiles = is_inside * np.exp(-0.5 * ((cells - (path + shift[:, None])[..., None]) / self.psf_sigma) ** 2)
            energies = _weighted_sums(is_known, profiles**2)
            is_seen = energies > _LEAST_ENERGY * matched_gain(self.psf_sigma, len(path)) ** 2
            found.append(_weighted_sums(values, profiles) / np.sqrt(np.where(is_seen, energies, np.nan)))
        return np.array(found)


def _weighted_sums(stamps: Array, profiles: Array) -> Array:
    """Return the sums (n,) of stamps (n, *sides) with separable weights (axes, n, side)."""
    for profile in profiles[::-1]:
        stamps = np.einsum("n...s,ns->n...", stamps, profile)
    return stamps


def stacked_snr(snrs: Array) -> float:
    """Return the SNR of the sum of the frames that carry evidence."""
    return float(np.nansum(snrs) / math.sqrt(np.count_nonzero(~np.isnan(snrs)) or 1))


def _real(values: Array) -> Array:
    return np.abs(values) if np.iscomplexobj(values) else values
