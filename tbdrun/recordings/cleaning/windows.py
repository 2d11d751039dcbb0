"""Sums and maxima over a window around each cell.

Large images go through compiled loops. All else goes through SciPy, so that a small recording waits for no compiler.
"""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy import ndimage

from tbdrun.arrays import Array
from tbdrun.recordings.cleaning.kernels.images import OUTSIDE, TAPS_AT_ONCE, Taps, correlate, window_maxima

Edge = Literal["constant", "reflect", "mirror"]  # as in scipy.ndimage

_LARGE_CELLS = 2**17
_LARGE_SIDE = 64


def is_large(shape: Sequence[int]) -> bool:
    """Whether the last two axes are those of a large image."""
    return len(shape) >= 2 and math.prod(shape[-2:]) >= _LARGE_CELLS and min(shape[-2:]) >= _LARGE_SIDE


def is_compiled(image: Array) -> bool:
    return image.ndim == 2 and image.dtype == np.float32 and is_large(image.shape)


def filled(values: Array, filling: float = 0) -> Array:
    """A copy without NaN; several times faster than `numpy.nan_to_num`."""
    copy = values.copy()
    np.copyto(copy, filling, where=np.isnan(values))
    return copy


def blank(values: Array, mask: Array) -> Array:
    """Set `values` to NaN where `mask` is set, in place."""
    np.copyto(values, np.nan, where=mask)
    return values


def blurred(frame: Array, width: float, edge: Edge = "constant", truncate: float = 3) -> Array:
    """By a Gaussian, with NaN taken as 0."""
    if not is_compiled(frame):
        return np.asarray(ndimage.gaussian_filter(filled(frame), width, mode=edge, truncate=truncate))
    reach = int(truncate * width + 0.5)
    taps = np.exp(-0.5 * np.square(np.arange(-reach, reach + 1) / width))
    taps /= taps.sum()
    return correlated_by_axis(frame, taps, taps, edge)


def correlated(frame: Array, weights: Array, edge: Edge) -> Array:
    """With NaN taken as 0. The sides of `weights` are odd."""
    if not is_compiled(frame):
        return np.asarray(ndimage.correlate(filled(frame), weights, mode=edge))
    return _correlated(frame, np.ones(1), weights, edge)


def correlated_by_axis(image: Array, down: Array, across: Array, edge: Edge) -> Array:
    """`correlated` with the outer product of two sets of taps, for an image that `is_compiled`."""
    return _correlated(image, across, down[:, None], edge)


def highest(values: Array, reach: int | Sequence[int]) -> Array:
    """The maximum within `reach` cells on each axis. `values` holds no NaN."""
    reaches = np.broadcast_to(reach, values.ndim).tolist()
    if is_compiled(values):
        maxima = np.empty(values.shape, np.float32)
        down, across = reaches
        window_maxima(np.ascontiguousarray(values), down, across, maxima)
        return maxima
    result = values
    for axis, cells in enumerate(reaches):
        covered = 0
        while covered < cells:
            # Near an edge the window beside a cell is missing, so a longer step would leave a gap.
            step = min(covered + 1, cells - covered)
            result = _highest_of_three(result, axis, step)
            covered += step
    return values.copy() if result is values else result


def _highest_of_three(values: Array, axis: int, step: int) -> Array:
    """Of each cell, and those `step` before and after it."""
    result = np.empty_like(values)
    source = values.swapaxes(0, axis)
    target = result.swapaxes(0, axis)
    target[:step] = source[:step]
    np.maximum(source[step:], source[:-step], out=target[step:])
    np.maximum(target[:-step], source[step:], out=target[:-step])
    return result


def _correlated(image: Array, along: Array, window: Array, edge: Edge) -> Array:
    reach = len(along) // 2
    height, width = image.shape
    rows = _origins(height, window.shape[0] // 2, edge)
    columns = _origins(width, window.shape[1] // 2 + reach, edge)
    sums = np.empty(image.shape, np.float32)
    correlate(np.ascontiguousarray(image), rows, columns, _taps(along[None]), _taps(window), reach, sums)
    return sums


def _origins(length: int, margin: int, edge: Edge) -> Array:
    cells = np.arange(length)
    if edge == "constant":
        return np.pad(cells, margin, constant_values=OUTSIDE)
    return np.pad(cells, margin, "symmetric" if edge == "reflect" else "reflect")


def _taps(weights: Array) -> Taps:
    rows, columns = np.nonzero(weights)
    spare = np.zeros(-len(rows) % TAPS_AT_ONCE, int)
    used = np.append(weights[rows, columns], spare).astype(np.float32)
    return Taps(np.append(rows, spare), np.append(columns, spare), used)
