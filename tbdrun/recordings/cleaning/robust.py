"""Order statistics and smoothing that pass over NaN, and that a target or a spike hardly moves."""

import math

import numpy as np
from scipy import ndimage

from tbdrun.arrays import Array

_MAD_TO_SIGMA = 1.482602
_BLOCK_VALUES = 2**21  # bounds the sorted copy


def quantile(values: Array, share: float) -> Array:
    """Along the last axis, NaN where there is no value. Many times faster than `numpy.nanquantile`."""
    ordered = np.sort(values, axis=-1)  # NaN sorts last
    place = share * np.maximum(np.count_nonzero(~np.isnan(ordered), axis=-1, keepdims=True) - 1, 0)
    low, high = (np.take_along_axis(ordered, end(place).astype(int), -1) for end in (np.floor, np.ceil))
    return np.asarray((low + (high - low) * (place % 1))[..., 0], values.dtype)


def over_time(frames: Array, share: float = 0.5) -> Array:
    """A quantile of each cell; of each part, for complex frames."""
    if np.iscomplexobj(frames):
        return over_time(frames.real, share) + 1j * over_time(frames.imag, share)
    cells = frames.reshape(len(frames), -1)
    step = max(1, _BLOCK_VALUES // len(frames))
    blocks = [quantile(cells[:, at : at + step].T.copy(), share) for at in range(0, cells.shape[1], step)]
    return np.concatenate(blocks).reshape(frames.shape[1:])


def median(values: Array) -> float:
    return float(quantile(values.ravel(), 0.5)) if values.size else math.nan


def deviation(values: Array) -> float:
    """The standard deviation of Gaussian noise, from the middle of the values. NaN if they do not vary."""
    distance = np.abs(values - median(values))
    distance = distance[~np.isnan(distance)]
    if not distance.any():
        return math.nan
    # Coarsely quantised data has a median distance of 0, or of a whole step; a trimmed RMS has not.
    rough = _MAD_TO_SIGMA * median(distance) or median(distance[distance > 0])
    return float(np.sqrt(np.mean(np.square(distance[distance <= 4 * rough], dtype=np.float64))))


def patch_sums(frame: Array, blur: float) -> Array:
    """The matched filter for a Gaussian spot, scaled so that white noise keeps its deviation."""
    gain = (2 * math.sqrt(math.pi) * blur) ** (frame.ndim / 2)
    return np.asarray(gain * ndimage.gaussian_filter(np.nan_to_num(frame), blur, mode="constant", truncate=3))


def significance(frame: Array, blur: float) -> Array:
    """`patch_sums` in units of their own noise, and NaN where the frame is."""
    sums = np.where(np.isnan(frame), np.nan, patch_sums(frame, blur))
    return sums / deviation(sums)


def local_mean(frame: Array, width: float) -> Array:
    """A Gaussian mean of the cells that are not NaN; far from any of those, the mean of them all."""
    known = ~np.isnan(frame)
    overall = frame[known].mean() if known.any() else 0
    sums = ndimage.gaussian_filter(np.nan_to_num(frame - overall), width, mode="constant", truncate=3)
    weights = ndimage.gaussian_filter(known.astype(frame.dtype), width, mode="constant", truncate=3)
    return np.asarray(overall + sums / (weights + 1e-4))


def grow(mask: Array, cells: int = 1) -> Array:
    return np.asarray(ndimage.maximum_filter(mask, 2 * cells + 1))


def long_regions(mask: Array, length: float) -> Array:
    """The connected parts of `mask` that span more than `length` cells on some axis."""
    regions, _ = ndimage.label(mask, np.ones((3,) * mask.ndim))
    spans = [max(side.stop - side.start for side in box) for box in ndimage.find_objects(regions)]
    return np.asarray((np.array([0, *spans]) > length)[regions])


def smooth_background(frame: Array, tile: int) -> Array:
    """Medians of tiles, joined by straight lines that carry on to the edges."""
    counts = [max(1, round(length / tile)) for length in frame.shape]
    sides = [math.ceil(length / count) for length, count in zip(frame.shape, counts, strict=True)]
    counts = [math.ceil(length / side) for length, side in zip(frame.shape, sides, strict=True)]
    padding = [(0, count * side - length) for count, side, length in zip(counts, sides, frame.shape, strict=True)]
    tiles = np.pad(frame, padding, constant_values=np.nan)
    tiles = tiles.reshape([size for pair in zip(counts, sides, strict=True) for size in pair])
    tiles = tiles.transpose(*range(0, tiles.ndim, 2), *range(1, tiles.ndim, 2))
    levels = quantile(tiles.reshape(*counts, -1), 0.5)
    levels[np.isnan(levels)] = median(levels)
    for axis, (length, side) in enumerate(zip(frame.shape, sides, strict=True)):
        levels = np.moveaxis(_stretch(np.moveaxis(levels, axis, -1), length, side), -1, axis)
    return levels.astype(frame.dtype)


def _stretch(levels: Array, length: int, side: int) -> Array:
    if levels.shape[-1] == 1:
        return np.repeat(levels, length, axis=-1)
    starts = np.arange(0, length, side)
    centres = (starts + np.minimum(starts + side, length) - 1) / 2
    cells = np.arange(length)
    left = np.clip(np.searchsorted(centres, cells) - 1, 0, len(centres) - 2)
    share = (cells - centres[left]) / (centres[left + 1] - centres[left])
    return np.asarray(levels[..., left] * (1 - share) + levels[..., left + 1] * share)
