"""Shifting an image, and finding the shift between two."""

import numpy as np
from scipy import fft, ndimage

from tbdrun.arrays import COLUMN, ROW, Array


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
        surface = surface[: 2 * reach[ROW] + 1, : 2 * reach[COLUMN] + 1]
        row, column = np.unravel_index(surface.argmax(), surface.shape)
        if not (0 < row < 2 * reach[ROW] and 0 < column < 2 * reach[COLUMN]):
            return None
        fraction = _vertex(surface[row - 1 : row + 2, column]), _vertex(surface[row, column - 1 : column + 2])
        return np.asarray(np.array([row, column]) + fraction - reach)


def shifted(frame: Array, offset: Array) -> Array:
    """By a cubic spline along one axis at a time. NaN where nothing is known."""
    if not offset.any():
        return frame
    missing = np.isnan(frame)
    moved = np.nan_to_num(frame)
    for axis, distance in enumerate(offset):
        whole = round(distance)
        away = np.abs(np.arange(-2, 3) + distance - whole)
        taps = (np.maximum(2 - away, 0) ** 3 - 4 * np.maximum(1 - away, 0) ** 3) / 6
        if distance != whole:
            spline = ndimage.spline_filter1d(moved, axis=axis, output=moved.dtype, mode="reflect")
            moved = ndimage.correlate1d(spline, taps, axis, mode="reflect")
        moved = np.roll(moved, whole, axis)
        missing = np.roll(missing, whole, axis)
        np.moveaxis(missing, axis, 0)[slice(whole) if whole >= 0 else slice(whole, None)] = True
    moved[missing] = np.nan
    return np.asarray(moved)


def _vertex(values: Array) -> float:
    """Where the parabola through three values peaks, from the middle one."""
    before, middle, after = values
    curvature = before - 2 * middle + after
    return float((before - after) / (2 * curvature)) if curvature else 0.0
