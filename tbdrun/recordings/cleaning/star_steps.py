"""Cleaning steps for a star field whose pointing, seeing and transparency change.

This is difference imaging (Alard and Lupton, 1998): one picture of the stars is moved, and convolved with a
small fitted kernel, to match each frame. Frames are only shifted, never rotated.
"""

import itertools
import math

import numpy as np
from scipy import ndimage, signal

from tbdrun.arrays import Array
from tbdrun.errors import InputError
from tbdrun.recordings.cleaning.pointing import fill_cores, measure_pointing, roundness
from tbdrun.recordings.cleaning.robust import (
    deviation,
    grow,
    local_mean,
    median,
    over_time,
    patch_sums,
    quantile,
    significance,
    smooth_background,
)
from tbdrun.recordings.cleaning.shifts import shifted
from tbdrun.recordings.cleaning.stack import Stack

_STAR_SIGMA = 3.0
_MODEL_ERROR = 0.05  # share of a star's light that no kernel explains
_MOST_FITTED_CELLS = 20_000
_KERNEL_REACH = 2
_SKY_TILE = 32
_SKY_BLURS = 3
_WING_BLURS = 30
_RIM_SIGMA = 3.0
_WING_STRENGTHS = (0.02, 0.4)
_LASTING_REACH = 3
_LASTING_FRAMES = 13
_LASTING_SIGMA = 4.5  # a median's error is 1.25 times a mean's


def stars(stack: Stack) -> None:
    """Subtract the stars from each frame, and mask their bright cores."""
    pointing = _pointing(stack)
    learnt = zip(stack.frames[stack.learn], pointing[stack.learn], strict=True)
    field = over_time(np.stack([shifted(fill_cores(frame), -offset) for frame, offset in learnt]))
    typical_noise = median(np.array([_cell_noise(frame) for frame in stack.frames[stack.learn]]))
    field, covered = _only_stars(field, stack.blur, typical_noise)
    stack.starlight = np.nan_to_num(field / typical_noise)
    rim = np.pad(np.zeros(np.maximum(np.array(field.shape) - 2, 0), np.float32), 1, constant_values=np.nan)
    for frame, offset in zip(stack.frames, pointing, strict=True):
        noise = _cell_noise(frame)
        moved = np.nan_to_num(shifted(field, offset))
        on_stars = shifted(covered.astype(np.float32), offset) > 0.5
        # A halo that brightens would otherwise be taken for stars that do.
        sky = local_mean(np.where(on_stars, np.nan, frame), _SKY_BLURS * stack.blur)
        kernel = _kernel(np.where(on_stars, frame - sky, np.nan), moved, noise)
        model = ndimage.correlate(moved, kernel, mode="constant")
        frame -= model
        limit = stack.spec.source_sigma * noise
        # Around the brightest stars, saturation and the error of the shift reach beyond the core.
        frame[(model > limit) | _within(model > 3 * limit, 2) | _within(model > 30 * limit, 4)] = np.nan
        # At the edge of the picture a star is cut, and beyond it there is no telling where stars are.
        frame[grow(np.isnan(shifted(rim, offset)))] = np.nan


def align(stack: Stack) -> None:
    """Shift the frames so that the stars stand still, and a mover's path is smooth."""
    stack.shifts = _pointing(stack)
    for frame, offset in zip(stack.frames, stack.shifts, strict=True):
        frame[:] = shifted(frame, -offset)
    stack.pointing = None


def rims(stack: Stack) -> None:
    """Mask what the wings of a star could have left, where and when it shows.

    Wings change with the seeing and the focus, and no small kernel follows them. A mover that is no brighter than
    they are is masked too while it passes, and its track coasts; a brighter one stays.
    """
    if stack.starlight is None or stack.shifts is None:
        raise InputError("recording.clean: `rims` needs `stars` and `align` before it.")
    wings = _wings(stack.starlight, np.isnan(stack.frames).mean(axis=0) < 0.3, stack.blur)
    sums = np.stack([significance(frame, stack.blur) for frame in stack.frames])
    sums = np.nan_to_num(sums)
    for number, frame in enumerate(stack.frames):
        size = np.abs(sums[number])
        peaks = np.maximum(ndimage.maximum_filter(size, 2 * round(2 * stack.blur) + 1), _RIM_SIGMA)
        # Close in, one frame of poor seeing is enough. Further out it takes a lasting change, which no mover is.
        near = peaks < _LASTING_REACH * wings
        around = sums[max(number - _LASTING_FRAMES // 2, 0) : number + _LASTING_FRAMES // 2 + 1, near]
        shows = (size > _RIM_SIGMA) & (peaks < wings)
        shows[near] |= np.abs(quantile(around.T, 0.5)) * math.sqrt(len(around)) > _LASTING_SIGMA
        frame[grow(shows)] = np.nan


def _within(mask: Array, radius: int) -> Array:
    rows, columns = np.ogrid[-radius : radius + 1, -radius : radius + 1]
    return np.asarray(ndimage.binary_dilation(mask, np.hypot(rows, columns) <= radius + 0.3))


def _wings(starlight: Array, is_open: Array, blur: float) -> Array:
    """The stars' scattered light, summed over a target's area, in noise deviations.

    Its shape is Moffat's, for poor seeing. Its strength is that of the starlight just outside the masks.
    """
    reach = round(_WING_BLURS * blur)
    rows, columns = np.ogrid[-reach : reach + 1, -reach : reach + 1]
    profile = (1 + (rows**2 + columns**2) / (2 * blur) ** 2) ** -2.0
    scattered = signal.fftconvolve(starlight.clip(min=0), profile / profile.sum(), mode="same")
    rim = is_open & (scattered > _RIM_SIGMA)
    strength = starlight[rim].sum() / scattered[rim].sum() if rim.any() else 1.0
    return patch_sums(scattered * np.clip(strength, *_WING_STRENGTHS), blur)


def _only_stars(field: Array, blur: float, frame_noise: float) -> tuple[Array, Array]:
    """Round sources above their surroundings, and the cells that they cover.

    Halos, gradients and the detector's pattern do not move with the stars.
    """
    field = field - smooth_background(field, _SKY_TILE)
    filled = np.nan_to_num(field)
    cores = roundness(filled, 1.3 * blur) > _STAR_SIGMA
    # In a crowd the stars are each other's noise, and one between two others is not round.
    cores |= ndimage.white_tophat(filled, 2 * round(2 * blur) + 1) > _STAR_SIGMA * frame_noise
    covered = grow(cores, round(2 * blur))
    # Wings are measured from the sky close by, or a halo would pass for the wings of the stars in it.
    above = filled - local_mean(np.where(covered, np.nan, field), _SKY_BLURS * blur)
    wings = ndimage.binary_dilation(cores, iterations=round(6 * blur), mask=above > 10 * _cell_noise(field))
    covered |= grow(wings, 2)
    sky = local_mean(np.where(covered, np.nan, field), _SKY_BLURS * blur)
    return np.where(covered & ~np.isnan(field), filled - sky, 0), covered


def _pointing(stack: Stack) -> Array:
    """Measured once, by the first step that asks: after `stars`, nothing is left to measure it by."""
    if stack.pointing is None:
        stack.pointing = measure_pointing(stack)
    return stack.pointing


def _cell_noise(frame: Array) -> float:
    """From differences between cells a star's width apart, which gradients and halos hardly change."""
    return deviation(frame[:, 3:] - frame[:, :-3]) / 2**0.5


def _kernel(frame: Array, field: Array, noise: float) -> Array:
    """The kernel that best turns `field` into `frame`, by reweighted least squares."""
    side = 2 * _KERNEL_REACH + 1
    identity = np.zeros(side**2)
    identity[side**2 // 2] = 1
    rows, columns = np.nonzero(~np.isnan(frame))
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
