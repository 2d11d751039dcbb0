"""The catalogue of a frame's point sources, and the width of their PSF."""

import itertools
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.threads import thread_map
from tbdrun.recordings.cleaning.photometry import Cutouts, matched_gain
from tbdrun.recordings.cleaning.robust import median, robust_sigma
from tbdrun.recordings.cleaning.windows import correlate, fill_nan, gaussian_filter, maximum_filter

_SECOND_DIFFERENCE = np.array([-1.0, 2, -1])
_FIRST_DIFFERENCE = np.array([-0.5, 0, 0.5])
_CURVATURE_SIGMA = (
    1.5  # the smaller of two curvatures, which noise passes far less often than a Gaussian variable would
)
_DETECTION_SNR = 4.5
_SHAPE_SNR = 6.6  # above it, a width is worth testing
_MOST_SOURCES = 20_000
_SHARPEST = 0.6  # as a fraction of the PSF's sigma; cosmic rays and hot pixels are sharper
_LEAST_ERROR = 0.03  # cells
_SHAPE_ERROR = 0.2  # of a centroid, over the amount by which the source is wider than the rest
_SATURATED_ERROR = 0.3  # cells
_PSF_FRAMES = 7
_PSF_SNR = 12.0
_FEWEST_PSF_STARS = 3
_SATURATED_RINGS = 3


class Catalogue(NamedTuple):
    """A frame's point sources, brightest first, with a value (n,) of each field for each."""

    positions: Array
    errors: Array  # of a position on each axis, in cells
    snrs: Array  # of the matched filter
    widths: Array  # in cells, and NaN for a saturated source

    def take(self, chosen: Array | slice) -> "Catalogue":
        return Catalogue._make(values[chosen] for values in self)

    @property
    def star_width(self) -> float:
        """The median width of the bright sources, or NaN if there are too few."""
        widths = self.widths[(self.snrs > _PSF_SNR) & ~np.isnan(self.widths)]
        return float(np.median(widths)) if widths.size >= _FEWEST_PSF_STARS else math.nan


def find_sources(frame: Array, psf_sigma: float) -> Catalogue:
    """Return the sources of a frame that are no sharper than a star."""
    image = frame
    for _ in range(_SATURATED_RINGS):
        image = fill_saturated(image)
    image = fill_nan(image, np.nan_to_num(median(frame)))
    # The medians take out hot pixels and bad columns.
    curvature = min_curvature(_median_of_three(_median_of_three(image).T).T, 1.3 * psf_sigma)
    is_peak = (curvature > _CURVATURE_SIGMA) & (curvature == maximum_filter(curvature, round(1 + psf_sigma)))
    cells = np.flatnonzero(is_peak)
    rows, columns = np.divmod(cells[np.argsort(-curvature.take(cells))[:_MOST_SOURCES]], frame.shape[1])
    peaks = columns + 1j * rows
    found = Cutouts(image, peaks, psf_sigma).measure(peaks)
    snrs = np.nan_to_num(found.peaks * matched_gain(psf_sigma) / cell_noise(frame))
    widths = np.where(np.isnan(frame[rows, columns]), np.nan, found.widths)
    typical = median(widths[snrs > _PSF_SNR])
    excess = np.clip(np.nan_to_num(widths - 1.15 * typical), 0, psf_sigma)
    systematic = np.where(np.isnan(widths), _SATURATED_ERROR, _LEAST_ERROR + _SHAPE_ERROR * excess)
    errors = np.hypot(math.sqrt(2) * psf_sigma / np.maximum(snrs, 1), systematic)
    to_edge = np.minimum(np.minimum(rows, len(frame) - 1 - rows), np.minimum(columns, frame.shape[1] - 1 - columns))
    is_kept = (snrs > _DETECTION_SNR) & (np.abs(found.positions - peaks) < 1 + psf_sigma) & (to_edge > 2 * psf_sigma)
    is_kept &= ~((widths < _SHARPEST * psf_sigma) & (snrs > _SHAPE_SNR))
    kept = np.flatnonzero(is_kept)
    return Catalogue(found.positions, errors, snrs, widths).take(kept[np.argsort(-snrs[kept], kind="stable")])


def measure_psf(frames: Array, guess: float) -> float | None:
    """Return the sigma of the Gaussian that fits the stars of a few frames best, or None if too few are bright."""
    sample = frames[np.unique(np.linspace(0, len(frames) - 1, _PSF_FRAMES).astype(int))]
    psf_sigma = guess
    for _ in range(4):
        catalogues = thread_map(partial(find_sources, psf_sigma=psf_sigma), sample)
        width = median(np.array([one.star_width for one in catalogues]))
        if math.isnan(width):
            return None
        before, psf_sigma = psf_sigma, float(np.clip(width, psf_sigma / 1.5, 2 * psf_sigma))
        if abs(psf_sigma / before - 1) < 0.15:
            break
    return psf_sigma


def cell_noise(frame: Array) -> float:
    """Return the noise sigma from differences of cells three columns apart, in which gradients and halos cancel."""
    return robust_sigma(frame[:, 3:] - frame[:, :-3]) / 2**0.5


def min_curvature(image: Array, psf_sigma: float) -> Array:
    """Return the smaller eigenvalue of the smoothed image's negated Hessian (rows, columns), in noise sigmas.

    It is large on a point source, and near 0 along an edge or a ridge.
    """
    smooth = gaussian_filter(image, psf_sigma, "reflect", truncate=4)
    down = correlate(smooth, _SECOND_DIFFERENCE[:, None], "reflect")
    across = correlate(smooth, _SECOND_DIFFERENCE[None], "reflect")
    root = correlate(smooth, np.outer(_FIRST_DIFFERENCE, _FIRST_DIFFERENCE), "reflect")
    noise = robust_sigma(down)
    # This works in place, because on large frames allocating an array costs more than the arithmetic.
    half_gap = np.subtract(down, across, out=smooth)
    half_gap /= 2
    root *= root
    root += np.square(half_gap, out=down)
    across += half_gap
    across -= np.sqrt(root, out=root)
    return across / noise if noise > 0 else np.zeros_like(image)


def fill_saturated(frame: Array) -> Array:
    """Return `frame` with each masked cell set to its brightest neighbour, as most masked cells are saturated stars."""
    holes = np.flatnonzero(np.isnan(frame))
    if not holes.size:
        return frame
    rows, columns = np.divmod(holes, frame.shape[1])
    brightest = np.full(holes.size, np.nan, frame.dtype)
    for down, across in itertools.product((-1, 0, 1), repeat=2):
        beside = np.ravel_multi_index((rows + down, columns + across), frame.shape, mode="clip")
        np.fmax(brightest, frame.take(beside), out=brightest)
    whole = frame.copy()
    whole.flat[holes] = brightest
    return whole


def _median_of_three(image: Array) -> Array:
    """Return the running median of three rows, mirrored at the ends. `ndimage.median_filter` is far slower."""
    if len(image) == 1:
        return image
    above = image[:-2]
    below = image[2:]
    medians = np.empty_like(image)
    inner = np.maximum(above, below, out=medians[1:-1])
    np.minimum(inner, image[1:-1], out=inner)
    np.maximum(inner, np.minimum(above, below), out=inner)
    medians[[0, -1]] = image[[1, -2]]
    return medians
