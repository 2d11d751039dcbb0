"""Image registration: cross-correlation to measure an offset, and interpolation to shift, turn or scale an image.

The offset maximises c(d) = sum over x of reference(x) image(x + d). It is refined to a fraction of a cell by a parabola
through the peak and its two neighbours on each axis.
"""

from functools import cache

import numpy as np
from scipy import fft, ndimage

from tbdrun.arrays import COLUMN, ROW, Array
from tbdrun.numerics.simd import WIDTH
from tbdrun.recordings.cleaning.kernels import warping
from tbdrun.recordings.cleaning.windows import correlate_separable, fill_nan, is_compiled, set_nan

SPLINE_RADIUS = 12  # cells; the weights beyond are under a part in a million
_FRACTIONS = 256  # of a cell, to which `warped` rounds a position


class Correlator:
    """An FFT cross-correlator that finds offsets below a third of the frame from a reference."""

    def __init__(self, reference: Array) -> None:
        self.radius = np.array(reference.shape) // 3
        self.size = [fft.next_fast_len(int(length), real=True) for length in reference.shape + self.radius]
        self.spectrum = np.conj(fft.rfft2(reference, self.size))

    def offset(self, image: Array) -> Array | None:
        """Return the displacement (2,) from the reference to `image`, or None if it is not within the radius."""
        radius = self.radius
        surface = np.roll(fft.irfft2(fft.rfft2(image, self.size) * self.spectrum, self.size), radius, (0, 1))
        return _peak(surface[: 2 * radius[ROW] + 1, : 2 * radius[COLUMN] + 1])


def shifted(frame: Array, offset: Array) -> Array:
    """Return `frame` translated by `offset` (axes,) with cubic splines, and NaN where it has no data.

    For an offset of zero, the result is `frame` itself and not a copy.
    """
    if not offset.any():
        return frame
    whole = np.rint(offset).astype(int)
    moved = np.full_like(frame, np.nan)
    kept = np.maximum(frame.shape - np.abs(whole), 0)
    source, target = (tuple(map(slice, first, first + kept)) for first in np.maximum([-whole, whole], 0))
    moved[target] = set_nan(_interpolated(frame, offset - whole), np.isnan(frame))[source]
    return moved


def warped(image: Array, factor: complex, origin: complex, rows: range) -> Array:
    """Return these rows of the image at origin + factor (column + j row), and NaN where it has no data."""
    image = np.ascontiguousarray(image, np.float32)
    padded = np.pad(fill_nan(image), ((warping.RADIUS, warping.RADIUS), (warping.RADIUS, WIDTH)), "edge")
    out = np.empty((len(rows), image.shape[1]), np.float32)
    warping.warp(padded, image, complex(factor), origin, rows.start, _lanczos_taps(), out)
    return out


@cache
def _lanczos_taps() -> Array:
    distances = np.arange(WIDTH) - (warping.RADIUS - 1) - np.linspace(0, 1, _FRACTIONS + 1)[:, None]
    taps = np.sinc(distances) * np.sinc(distances / warping.RADIUS) * (np.abs(distances) < warping.RADIUS)
    return np.asarray(taps / taps.sum(axis=1, keepdims=True), np.float32)


def _interpolated(frame: Array, fractions: Array) -> Array:
    """Return a copy of `frame` that is shifted by less than a cell on each axis, with NaN taken as 0."""
    if is_compiled(frame) and fractions.any():
        impulse = np.zeros(4 * SPLINE_RADIUS + 1)
        impulse[2 * SPLINE_RADIUS] = 1
        down, across = (_shift_axis(impulse, 0, -fraction)[SPLINE_RADIUS:-SPLINE_RADIUS] for fraction in fractions)
        return correlate_separable(frame, down, across, "reflect")
    moved = fill_nan(frame)
    for axis, fraction in enumerate(fractions):
        moved = _shift_axis(moved, axis, fraction)
    return moved


def _shift_axis(values: Array, axis: int, fraction: float) -> Array:
    """Return `values` shifted by `fraction` of a cell along `axis`, by cubic B-spline interpolation."""
    if not fraction:
        return values
    distance = np.abs(np.arange(-2, 3) + fraction)
    taps = (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
    spline = ndimage.spline_filter1d(values, axis=axis, output=values.dtype, mode="reflect")
    return np.asarray(ndimage.correlate1d(spline, taps, axis, mode="reflect"))


def _peak(surface: Array) -> Array | None:
    """Return the sub-cell position (2,) of the maximum relative to the centre, or None if it lies on the edge."""
    radius = np.array(surface.shape) // 2
    row, column = np.unravel_index(surface.argmax(), surface.shape)
    if not (0 < row < 2 * radius[ROW] and 0 < column < 2 * radius[COLUMN]):
        return None
    fraction = _parabola_peak(surface[row - 1 : row + 2, column]), _parabola_peak(surface[row, column - 1 : column + 2])
    return np.asarray(np.array([row, column]) + fraction - radius)


def _parabola_peak(values: Array) -> float:
    """Return the position of the vertex of the parabola through three values, relative to the middle one."""
    before, middle, after = values
    curvature = before - 2 * middle + after
    return float((before - after) / (2 * curvature)) if curvature else 0.0
