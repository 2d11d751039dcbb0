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
        """Return the matched filter's SNR (n,) in each frame on a track's smoothed path, or NaN where it is masked.

        These frames are dimmed and clipped, so that no one of them can outweigh the rest.
        """
        radius = math.ceil(2.5 * self.psf_sigma)
        found = np.full(track.frames.size, np.nan)
        path = track.smoothed_cells()[1 - self.frames.ndim :].T
        for index, (number, cell) in enumerate(zip(track.frames, path, strict=True)):
            box = tuple(slice(max(round(at) - radius, 0), max(round(at) + radius + 1, 0)) for at in cell)
            values = (_real(self.frames[number][box]) - self.level) / self.noise
            offsets = (
                side.start + steps - at for side, steps, at in zip(box, np.indices(values.shape), cell, strict=True)
            )
            weights = np.exp(-0.5 * sum(offset**2 for offset in offsets) / self.psf_sigma**2) * ~np.isnan(values)
            if (energy := np.sum(weights**2)) > _LEAST_ENERGY * matched_gain(self.psf_sigma, values.ndim) ** 2:
                found[index] = np.nansum(weights * values) / math.sqrt(energy)
        return found


def stacked_snr(snrs: Array) -> float:
    """Return the SNR of the sum of the frames that carry evidence."""
    return float(np.nansum(snrs) / math.sqrt(np.count_nonzero(~np.isnan(snrs)) or 1))


def _real(values: Array) -> Array:
    return np.abs(values) if np.iscomplexobj(values) else values
