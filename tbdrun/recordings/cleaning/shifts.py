"""Shifting an image, and finding the shift between two."""

import numpy as np
from scipy import fft, ndimage

from tbdrun.arrays import COLUMN, ROW, Array
from tbdrun.recordings.cleaning.kernels.images import add_patches
from tbdrun.recordings.cleaning.windows import blank, correlated_by_axis, filled, is_compiled

SPLINE_REACH = 12  # cells; the weights beyond are under a part in a million
_BIN = 4
_NEAR = 7  # cells around a rough offset


class Correlator:
    """Finds shifts of less than `reach`, by default a third of the frame, by cross-correlation with a reference."""

    def __init__(self, reference: Array, reach: int | None = None) -> None:
        self.reach = np.array(reference.shape) // 3 if reach is None else np.full(2, reach)
        self.size = [fft.next_fast_len(int(length), real=True) for length in reference.shape + self.reach]
        self.spectrum = np.conj(fft.rfft2(reference, self.size))

    def offset(self, image: Array) -> Array | None:
        """Rows and columns from a place in the reference to the same in `image`; None if that is out of reach."""
        reach = self.reach
        surface = np.roll(fft.irfft2(fft.rfft2(image, self.size) * self.spectrum, self.size), reach, (0, 1))
        return _peak(surface[: 2 * reach[ROW] + 1, : 2 * reach[COLUMN] + 1])


class BinnedCorrelator:
    """A quick `Correlator` for large images of scattered spots, which may miss a match that is barely there.

    It finds the shift roughly between binned images, and then correlates cell by cell only close to that.
    """

    def __init__(self, reference: Array) -> None:
        self.rough = Correlator(_binned(reference))
        self.fine = NearCorrelator(reference, _NEAR)

    def offset(self, image: Array) -> Array | None:
        rough = self.rough.offset(_binned(image))
        return None if rough is None else self.fine.offset(image, np.rint(_BIN * rough).astype(int))


class NearCorrelator:
    """A `Correlator` that is quick for a short reach and a large reference that is mostly 0."""

    def __init__(self, reference: Array, reach: int) -> None:
        self.reach = reach
        self.rows, self.columns = np.nonzero(reference)
        self.weights = reference[self.rows, self.columns]

    def offset(self, image: Array, around: Array | None = None) -> Array | None:
        centre = np.zeros(2, int) if around is None else around
        top, left = centre - self.reach
        surface = np.zeros((2 * self.reach + 1,) * 2)
        add_patches(image, self.rows + top, self.columns + left, self.weights, surface)
        found = _peak(surface)
        return None if found is None else centre + found


def shifted(frame: Array, offset: Array) -> Array:
    """By a cubic spline along one axis at a time. NaN where nothing is known."""
    if not offset.any():
        return frame
    whole = np.rint(offset).astype(int)
    moved = np.full_like(frame, np.nan)
    kept = np.maximum(frame.shape - np.abs(whole), 0)
    source, target = (tuple(map(slice, first, first + kept)) for first in np.maximum([-whole, whole], 0))
    moved[target] = blank(_interpolated(frame, offset - whole), np.isnan(frame))[source]
    return moved


def _interpolated(frame: Array, fractions: Array) -> Array:
    """A copy that is shifted by less than a cell, with NaN taken as 0."""
    if is_compiled(frame) and fractions.any():
        impulse = np.zeros(4 * SPLINE_REACH + 1)
        impulse[2 * SPLINE_REACH] = 1
        down, across = (_along(impulse, 0, -fraction)[SPLINE_REACH:-SPLINE_REACH] for fraction in fractions)
        return correlated_by_axis(frame, down, across, "reflect")
    moved = filled(frame)
    for axis, fraction in enumerate(fractions):
        moved = _along(moved, axis, fraction)
    return moved


def _along(values: Array, axis: int, fraction: float) -> Array:
    if not fraction:
        return values
    away = np.abs(np.arange(-2, 3) + fraction)
    taps = (np.maximum(2 - away, 0) ** 3 - 4 * np.maximum(1 - away, 0) ** 3) / 6
    spline = ndimage.spline_filter1d(values, axis=axis, output=values.dtype, mode="reflect")
    return np.asarray(ndimage.correlate1d(spline, taps, axis, mode="reflect"))


def _binned(image: Array) -> Array:
    """Less its mean, which would favour the shift with the most overlap."""
    height, width = np.array(image.shape) // _BIN * _BIN
    rows = image[:height, :width].reshape(-1, _BIN, width).sum(axis=1)
    bins = np.sum([rows[:, first::_BIN] for first in range(_BIN)], axis=0)
    return np.asarray(bins - bins.mean())


def _peak(surface: Array) -> Array | None:
    """Its place from the middle of the surface; None if it lies on the edge."""
    reach = np.array(surface.shape) // 2
    row, column = np.unravel_index(surface.argmax(), surface.shape)
    if not (0 < row < 2 * reach[ROW] and 0 < column < 2 * reach[COLUMN]):
        return None
    fraction = _vertex(surface[row - 1 : row + 2, column]), _vertex(surface[row, column - 1 : column + 2])
    return np.asarray(np.array([row, column]) + fraction - reach)


def _vertex(values: Array) -> float:
    """Where the parabola through three values peaks, from the middle one."""
    before, middle, after = values
    curvature = before - 2 * middle + after
    return float((before - after) / (2 * curvature)) if curvature else 0.0
