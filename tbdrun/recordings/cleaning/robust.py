"""Robust statistics and smoothing that ignore NaN: quantiles, MAD, the matched filter and background estimates."""

import math
from collections.abc import Sequence

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.threads import thread_map
from tbdrun.recordings.cleaning.kernels.quantiles import cell_quantiles, sorting_network
from tbdrun.recordings.cleaning.windows import gaussian_filter, is_compiled, is_large, set_nan

_MAD_TO_SIGMA = 1.482602
_BLOCK_VALUES = 2**21  # bounds the sorted copy
_MAX_NETWORK_FRAMES = 1024  # up to here, large images are sorted by the faster sorting network, which is exact
_SAMPLE_SIZE = 2**16  # a median then has a standard error of 0.005 sigma, and a sigma one of 0.3%


def quantile(values: Array, probability: float) -> Array:
    """Return the quantile (...) along the last axis of `values` (..., n), or NaN where all values are NaN.

    This is many times faster than `numpy.nanquantile`.
    """
    return _quantiles(values, [probability])[0]


def _quantiles(values: Array, probabilities: Sequence[float]) -> list[Array]:
    ordered = np.sort(values, axis=-1)  # NaN sorts last
    last = np.full((*values.shape[:-1], 1), values.shape[-1] - 1)
    has_nan = np.isnan(ordered[..., -1])
    last[has_nan] -= np.count_nonzero(np.isnan(ordered[has_nan][:, 1:]), axis=-1, keepdims=True)
    found = []
    for probability in probabilities:
        rank = probability * last
        low, high = (np.take_along_axis(ordered, end(rank).astype(int), -1) for end in (np.floor, np.ceil))
        found.append(np.asarray((low + (high - low) * (rank % 1))[..., 0], values.dtype))
    return found


def temporal_quantile(frames: Array, probability: float = 0.5) -> Array:
    """Return each cell's quantile over the frames as (*cells), separately for the real and imaginary parts."""
    if np.iscomplexobj(frames):
        return temporal_quantile(frames.real, probability) + 1j * temporal_quantile(frames.imag, probability)
    return np.asarray(temporal_quantiles(frames, [probability])[0])


def temporal_quantiles(frames: Array, probabilities: Sequence[float]) -> Array:
    """Return several quantiles over real `frames` (frames, *cells) as (probabilities, *cells), from a single sort."""
    cells = frames.reshape(len(frames), -1)
    found = np.empty((len(probabilities), cells.shape[1]), frames.dtype)
    step = max(1, _BLOCK_VALUES // len(frames))
    by_network = is_compiled(frames[0]) and cells.flags.c_contiguous and len(frames) <= _MAX_NETWORK_FRAMES

    def fill(start: int) -> None:
        stop = min(start + step, cells.shape[1])
        if by_network:
            cell_quantiles(cells, start, stop, sorting_network(len(frames)), np.array(probabilities, float), found)
        else:
            found[:, start:stop] = _quantiles(cells[:, start:stop].T.copy(), probabilities)

    thread_map(fill, range(0, cells.shape[1], step))
    return found.reshape(len(probabilities), *frames.shape[1:])


def subsample(values: Array) -> Array:
    """Return the values that are not NaN as (n,). Of large images, return an evenly strided subset, for speed."""
    flat = values.ravel()
    if is_large(values.shape):
        stride = max(flat.size // _SAMPLE_SIZE, 1)
        while math.gcd(stride, 2 * values.shape[-1]) > 1:  # or it would miss columns, or colours of a mosaic
            stride += 1
        subset = _valid(flat[::stride].copy())
        if subset.size > _SAMPLE_SIZE // 4:
            return subset
    return _valid(flat)


def _valid(values: Array) -> Array:
    missing = np.isnan(values)
    return values[~missing] if missing.any() else values


def median(values: Array) -> float:
    """Return the median of a `subsample` of the values, or NaN if there are none."""
    valid = subsample(values)
    if not valid.size:
        return math.nan
    middle = valid.size // 2
    parted = np.partition(valid, middle)
    high = parted[middle]
    low = high if valid.size % 2 else parted[:middle].max()
    return float(low + (high - low) / 2)


def robust_sigma(values: Array) -> float:
    """Return a robust estimate of the standard deviation of Gaussian noise, or NaN if the values do not vary.

    It is the sigma-clipped RMS about the median, with the limit at 4 x 1.4826 MAD (median absolute deviation).
    """
    valid = subsample(values)
    distance = _valid(np.abs(valid - median(valid)))
    if not distance.any():
        return math.nan
    # The MAD of coarsely quantised data is 0 or a whole step, so it serves only to set the clipping limit.
    mad_sigma = _MAD_TO_SIGMA * median(distance) or median(distance[distance > 0])
    return float(np.sqrt(np.mean(np.square(distance[distance <= 4 * mad_sigma], dtype=np.float64))))


def matched_filter(frame: Array, psf_sigma: float) -> Array:
    """Return the response (*cells) of the matched filter for a Gaussian PSF, with NaN taken as 0.

    It is scaled so that white noise keeps its standard deviation.
    """
    gain = (2 * math.sqrt(math.pi) * psf_sigma) ** (frame.ndim / 2)
    response = gaussian_filter(frame, psf_sigma)
    response *= gain
    return response


def masked_matched_filter(frame: Array, psf_sigma: float) -> Array:
    """Return the `matched_filter` response (*cells), with NaN where the frame is masked."""
    return set_nan(matched_filter(frame, psf_sigma), np.isnan(frame))


def significance(frame: Array, psf_sigma: float) -> Array:
    """Return the matched-filter SNR map (*cells): the response over its robust sigma, and NaN where masked."""
    response = masked_matched_filter(frame, psf_sigma)
    response /= robust_sigma(response)
    return response


def local_mean(frame: Array, width: float) -> Array:
    """Return the Gaussian-weighted mean (*cells) of the unmasked cells around each cell (normalised convolution).

    `width` is the Gaussian's sigma. Far from any unmasked cell, the result is the mean of them all.
    """
    valid = subsample(frame)
    overall = valid.mean() if valid.size else 0
    means = gaussian_filter(frame - overall, width)
    weights = gaussian_filter((~np.isnan(frame)).astype(frame.dtype), width)
    weights += 1e-4
    means /= weights
    means += overall
    return means


def mesh_background(frame: Array, tile: int) -> Array:
    """Return a background (*cells), interpolated linearly between the medians of tiles about `tile` cells wide."""
    counts = [max(1, round(length / tile)) for length in frame.shape]
    sides = [math.ceil(length / count) for length, count in zip(frame.shape, counts, strict=True)]
    counts = [math.ceil(length / side) for length, side in zip(frame.shape, sides, strict=True)]
    padding = [(0, count * side - length) for count, side, length in zip(counts, sides, frame.shape, strict=True)]
    tiles = np.pad(frame, padding, constant_values=np.nan)
    tiles = tiles.reshape([size for pair in zip(counts, sides, strict=True) for size in pair])
    tiles = tiles.transpose(*range(0, tiles.ndim, 2), *range(1, tiles.ndim, 2))
    levels = quantile(tiles.reshape(*counts, -1), 0.5)
    levels[np.isnan(levels)] = median(levels)
    for axis in reversed(range(frame.ndim)):  # the full size is then reached by copying whole rows
        levels = _interpolate(levels, axis, frame.shape[axis], sides[axis])
    return levels


def _interpolate(levels: Array, axis: int, length: int, side: int) -> Array:
    """Return the tiles' `levels` interpolated to `length` cells along `axis`, and extrapolated to the edges."""
    if levels.shape[axis] == 1:
        return np.repeat(levels, length, axis)
    starts = np.arange(0, length, side)
    centres = (starts + np.minimum(starts + side, length) - 1) / 2
    cells = np.arange(length)
    left = np.clip(np.searchsorted(centres, cells) - 1, 0, len(centres) - 2)
    fraction = (cells - centres[left]) / (centres[left + 1] - centres[left])
    interpolated = np.diff(levels, axis=axis).take(left, axis)
    interpolated *= fraction.astype(levels.dtype).reshape(-1, *[1] * (levels.ndim - 1 - axis))
    interpolated += levels.take(left, axis)
    return np.asarray(interpolated)
