"""Cleaning steps for a star field whose pointing, seeing and transparency change.

This is difference imaging (Alard and Lupton, 1998): one picture of the stars is moved, and convolved with a
small fitted kernel, to match each frame. Frames are only shifted, never rotated.
"""

import itertools

import numpy as np
from scipy import fft, ndimage

from tbdrun.arrays import COLUMN, ROW, Array
from tbdrun.recordings.cleaning.robust import deviation, grow, median, over_time, smooth_background
from tbdrun.recordings.cleaning.stack import Stack

_FEWEST_STARS = 4  # with fewer, the frames could be lined up on the target itself
_STAR_SIGMA = 4.0
_LEAST_MATCH = 0.3  # correlation between a frame's stars and the reference's
_MODEL_ERROR = 0.05  # share of a star's light that no kernel explains
_MOST_FITTED_CELLS = 20_000
_KERNEL_REACH = 2
_SKY_TILE = 32


def stars(stack: Stack) -> None:
    """Subtract the stars from each frame, and mask their bright cores."""
    pointing = _pointing(stack)
    learnt = zip(stack.frames[stack.learn], pointing[stack.learn], strict=True)
    field = over_time(np.stack([shifted(_fill_cores(frame), -offset) for frame, offset in learnt]))
    field = _only_stars(field, stack.blur)
    rim = np.pad(np.zeros(np.maximum(np.array(field.shape) - 2, 0), np.float32), 1, constant_values=np.nan)
    for frame, offset in zip(stack.frames, pointing, strict=True):
        noise = _cell_noise(frame)
        moved = np.nan_to_num(shifted(field, offset))
        model = ndimage.correlate(moved, _kernel(frame, moved, noise), mode="constant")
        frame -= model
        limit = stack.spec.source_sigma * noise
        # Around the brightest stars, saturation and the error of the shift reach beyond the core.
        frame[(model > limit) | grow(model > 3 * limit, 2) | grow(model > 30 * limit, 4)] = np.nan
        # At the edge of the picture a star is cut, and beyond it there is no telling where stars are.
        frame[grow(np.isnan(shifted(rim, offset)))] = np.nan


def align(stack: Stack) -> None:
    """Shift the frames so that the stars stand still, and a mover's path is smooth."""
    stack.shifts = _pointing(stack)
    for frame, offset in zip(stack.frames, stack.shifts, strict=True):
        frame[:] = shifted(frame, -offset)
    stack.pointing = None


def _only_stars(field: Array, blur: float) -> Array:
    """Round sources above their surroundings. Halos, gradients and the detector's pattern do not move."""
    field = field - smooth_background(field, _SKY_TILE)
    filled = np.nan_to_num(field)
    down, across, skew = (
        -ndimage.gaussian_filter(filled, 1.3 * blur, order=order) for order in ((2, 0), (0, 2), (1, 1))
    )
    # The lesser curvature is large on a star, and near 0 along an edge or a ridge.
    roundness = (down + across) / 2 - np.hypot((down - across) / 2, skew)
    cores = roundness > (_STAR_SIGMA - 1) * deviation(down)
    covered = grow(cores, round(2 * blur))
    wings = ndimage.binary_dilation(cores, iterations=round(6 * blur), mask=filled > 10 * _cell_noise(field))
    covered |= grow(wings, 2)
    sky = ~covered & ~np.isnan(field)
    around = ndimage.gaussian_filter(filled * sky, 3 * blur)
    around /= ndimage.gaussian_filter(sky.astype(np.float32), 3 * blur) + 1e-3
    return np.where(covered & ~np.isnan(field), filled - around, 0)


def _pointing(stack: Stack) -> Array:
    """Measured once, by the first step that asks: after `stars`, nothing is left to measure it by."""
    if stack.pointing is None:
        stack.pointing = measure_pointing(stack)
    return stack.pointing


def measure_pointing(stack: Stack) -> Array:
    """Where the stars lie in each frame, in rows and columns from their median place."""
    offsets = np.zeros((len(stack.frames), 2))
    maps = [_star_map(frame, stack.blur) for frame in stack.frames]
    counts = [count for _, count in (ndimage.label(stars_seen > 1) for stars_seen in maps)]
    # A good frame, but not the best: that may owe its count to a fault.
    chosen = np.argsort(counts)[3 * len(maps) // 4]
    if counts[chosen] < _FEWEST_STARS:
        stack.notes.append("Too few stars to measure the pointing; it is taken as steady.")
        return offsets
    reach = np.array(maps[0].shape) // 3
    size = [fft.next_fast_len(int(length), real=True) for length in maps[0].shape + reach]
    reference = np.conj(fft.rfft2(maps[chosen], size))
    reference_norm = np.linalg.norm(maps[chosen])
    found = np.zeros(len(maps), bool)
    for number, stars_seen in enumerate(maps):
        match = np.roll(fft.irfft2(fft.rfft2(stars_seen, size) * reference, size), reach, (0, 1))
        match = match[: 2 * reach[ROW] + 1, : 2 * reach[COLUMN] + 1]
        row, column = np.unravel_index(match.argmax(), match.shape)
        inside = 0 < row < 2 * reach[ROW] and 0 < column < 2 * reach[COLUMN]
        if inside and match[row, column] > _LEAST_MATCH * reference_norm * np.linalg.norm(stars_seen):
            fraction = _vertex(match[row - 1 : row + 2, column]), _vertex(match[row, column - 1 : column + 2])
            offsets[number] = np.array([row, column]) + fraction - reach
            found[number] = True
    if found.sum() <= len(maps) / 2:
        stack.notes.append("The stars of most frames do not match; the pointing is taken as steady.")
        return np.zeros_like(offsets)
    if not found.all():
        stack.notes.append(f"The stars of {np.sum(~found)} frames do not match; their pointing is interpolated.")
        for axis in offsets.T:
            axis[~found] = np.interp(np.flatnonzero(~found), np.flatnonzero(found), axis[found])
    return np.asarray(offsets - np.median(offsets, axis=0))


def _star_map(frame: Array, blur: float) -> Array:
    """Star-sized peaks, compressed so that many faint stars outvote a bright trail."""
    # The median takes out hot pixels and bad columns, which would vote for no shift at all.
    filled = np.nan_to_num(_fill_cores(frame), nan=np.nan_to_num(median(frame)))
    smooth = ndimage.gaussian_filter(ndimage.median_filter(filled, 3), blur)
    peaks = smooth - ndimage.gaussian_filter(smooth, 2 * blur)
    return np.asarray(np.log1p(np.maximum(np.nan_to_num(peaks / deviation(peaks)) - _STAR_SIGMA, 0)))


def _vertex(values: Array) -> float:
    """Where the parabola through three values peaks, from the middle one."""
    before, middle, after = values
    curvature = before - 2 * middle + after
    return float((before - after) / (2 * curvature)) if curvature else 0.0


def _fill_cores(frame: Array) -> Array:
    """Give the rim of each hole the brightest value beside it: holes are mostly saturated stars."""
    missing = np.isnan(frame)
    if not missing.any():
        return frame
    brightest = ndimage.maximum_filter(np.where(missing, -np.inf, frame), 3)
    return np.where(missing & np.isfinite(brightest), brightest, frame)


def shifted(frame: Array, offset: Array) -> Array:
    if not offset.any():
        return frame
    missing = ndimage.shift(np.isnan(frame), offset, order=0, mode="grid-constant", cval=True)
    moved = ndimage.shift(np.nan_to_num(frame), offset, order=3, mode="nearest")
    return np.where(missing, np.nan, moved)


def _cell_noise(frame: Array) -> float:
    """From differences between cells a star's width apart, which gradients and halos hardly change."""
    return deviation(frame[:, 3:] - frame[:, :-3]) / 2**0.5


def _kernel(frame: Array, field: Array, noise: float) -> Array:
    """The kernel that best turns `field` into `frame`, by reweighted least squares."""
    side = 2 * _KERNEL_REACH + 1
    identity = np.zeros(side**2)
    identity[side**2 // 2] = 1
    rows, columns = np.nonzero((field != 0) & ~np.isnan(frame))
    if not len(rows) or not noise > 0:
        return identity.reshape(side, side)
    stride = 1 + len(rows) // _MOST_FITTED_CELLS
    rows, columns = rows[::stride], columns[::stride]
    padded = np.pad(field, _KERNEL_REACH) / np.float64(noise)
    taps = [padded[rows + down, columns + across] for down, across in itertools.product(range(side), repeat=2)]
    design = np.column_stack([*taps, np.ones(len(rows))])  # the constant takes what is left of the sky
    excess = frame[rows, columns] / noise - taps[side**2 // 2]
    variance = 1 + np.square(_MODEL_ERROR * np.max(taps, axis=0))
    change = np.zeros(design.shape[1])
    weight = 1 / variance
    for _ in range(4):
        weighted = design.T * weight
        # The ridge keeps the kernel near the identity where the stars are too faint to say more.
        change = np.linalg.solve(weighted @ design + 10 * np.eye(len(change)), weighted @ excess)
        weight = 1 / (variance + np.square((excess - design @ change) / 2.5))
    return np.asarray((identity + change[:-1]).reshape(side, side))
