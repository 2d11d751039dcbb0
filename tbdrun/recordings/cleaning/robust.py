"""Order statistics and smoothing that pass over NaN, and that a target or a spike hardly moves."""

import math
from collections.abc import Sequence

import numpy as np

from tbdrun.arrays import Array
from tbdrun.recordings.cleaning.kernels.order import cell_quantiles, sorting_network
from tbdrun.recordings.cleaning.threads import each
from tbdrun.recordings.cleaning.windows import blank, blurred, is_compiled, is_large

_MAD_TO_SIGMA = 1.482602
_BLOCK_VALUES = 2**21  # bounds the sorted copy
_MOST_NETWORK_FRAMES = 1024
_SAMPLE = 2**16  # values: a median is then good to 0.005 deviations, and a deviation to 0.3%


def quantile(values: Array, share: float) -> Array:
    """Along the last axis, NaN where there is no value. Many times faster than `numpy.nanquantile`."""
    return _quantiles(values, [share])[0]


def _quantiles(values: Array, shares: Sequence[float]) -> list[Array]:
    ordered = np.sort(values, axis=-1)  # NaN sorts last
    last = np.full((*values.shape[:-1], 1), values.shape[-1] - 1)
    has_gaps = np.isnan(ordered[..., -1])
    last[has_gaps] -= np.count_nonzero(np.isnan(ordered[has_gaps][:, 1:]), axis=-1, keepdims=True)
    found = []
    for share in shares:
        place = share * last
        low, high = (np.take_along_axis(ordered, end(place).astype(int), -1) for end in (np.floor, np.ceil))
        found.append(np.asarray((low + (high - low) * (place % 1))[..., 0], values.dtype))
    return found


def over_time(frames: Array, share: float = 0.5) -> Array:
    """A quantile of each cell; of each part, for complex frames."""
    if np.iscomplexobj(frames):
        return over_time(frames.real, share) + 1j * over_time(frames.imag, share)
    return np.asarray(quantiles_over_time(frames, [share])[0])


def quantiles_over_time(frames: Array, shares: Sequence[float]) -> Array:
    """Several quantiles of each cell of real frames, for the price of one."""
    cells = frames.reshape(len(frames), -1)
    found = np.empty((len(shares), cells.shape[1]), frames.dtype)
    step = max(1, _BLOCK_VALUES // len(frames))
    by_network = is_compiled(frames[0]) and cells.flags.c_contiguous and len(frames) <= _MOST_NETWORK_FRAMES

    def fill(start: int) -> None:
        stop = min(start + step, cells.shape[1])
        if by_network:
            cell_quantiles(cells, start, stop, sorting_network(len(frames)), np.array(shares, float), found)
        else:
            found[:, start:stop] = _quantiles(cells[:, start:stop].T.copy(), shares)

    each(fill, range(0, cells.shape[1], step))
    return found.reshape(len(shares), *frames.shape[1:])


def sample(values: Array) -> Array:
    """The values that are not NaN; of large images, an even spread of them."""
    flat = values.ravel()
    if is_large(values.shape):
        stride = max(flat.size // _SAMPLE, 1)
        while math.gcd(stride, 2 * values.shape[-1]) > 1:  # or it would miss columns, or colours of a mosaic
            stride += 1
        some = _known(flat[::stride].copy())
        if some.size > _SAMPLE // 4:
            return some
    return _known(flat)


def _known(values: Array) -> Array:
    missing = np.isnan(values)
    return values[~missing] if missing.any() else values


def median(values: Array) -> float:
    known = sample(values)
    if not known.size:
        return math.nan
    middle = known.size // 2
    parted = np.partition(known, middle)
    high = parted[middle]
    low = high if known.size % 2 else parted[:middle].max()
    return float(low + (high - low) / 2)


def deviation(values: Array) -> float:
    """The standard deviation of Gaussian noise, from the middle of the values. NaN if they do not vary."""
    known = sample(values)
    distance = _known(np.abs(known - median(known)))
    if not distance.any():
        return math.nan
    # Coarsely quantised data has a median distance of 0, or of a whole step; a trimmed RMS has not.
    rough = _MAD_TO_SIGMA * median(distance) or median(distance[distance > 0])
    return float(np.sqrt(np.mean(np.square(distance[distance <= 4 * rough], dtype=np.float64))))


def patch_sums(frame: Array, blur: float) -> Array:
    """The matched filter for a Gaussian spot, scaled so that white noise keeps its deviation."""
    gain = (2 * math.sqrt(math.pi) * blur) ** (frame.ndim / 2)
    sums = blurred(frame, blur)
    sums *= gain
    return sums


def known_patch_sums(frame: Array, blur: float) -> Array:
    """`patch_sums`, and NaN where the frame is."""
    return blank(patch_sums(frame, blur), np.isnan(frame))


def significance(frame: Array, blur: float) -> Array:
    """`patch_sums` in units of their own noise, and NaN where the frame is."""
    sums = known_patch_sums(frame, blur)
    sums /= deviation(sums)
    return sums


def local_mean(frame: Array, width: float) -> Array:
    """A Gaussian mean of the cells that are not NaN; far from any of those, the mean of them all."""
    known = sample(frame)
    overall = known.mean() if known.size else 0
    means = blurred(frame - overall, width)
    weights = blurred((~np.isnan(frame)).astype(frame.dtype), width)
    weights += 1e-4
    means /= weights
    means += overall
    return means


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
    for axis in reversed(range(frame.ndim)):  # the full size is then reached by copying whole rows
        levels = _stretch(levels, axis, frame.shape[axis], sides[axis])
    return levels


def _stretch(levels: Array, axis: int, length: int, side: int) -> Array:
    if levels.shape[axis] == 1:
        return np.repeat(levels, length, axis)
    starts = np.arange(0, length, side)
    centres = (starts + np.minimum(starts + side, length) - 1) / 2
    cells = np.arange(length)
    left = np.clip(np.searchsorted(centres, cells) - 1, 0, len(centres) - 2)
    share = (cells - centres[left]) / (centres[left + 1] - centres[left])
    stretched = np.diff(levels, axis=axis).take(left, axis)
    stretched *= share.astype(levels.dtype).reshape(-1, *[1] * (levels.ndim - 1 - axis))
    stretched += levels.take(left, axis)
    return np.asarray(stretched)
