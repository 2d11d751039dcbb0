"""Cleaning steps for a star field whose pointing, seeing and transparency change.

This is difference imaging (Alard and Lupton, 1998): one picture of the stars is moved, and convolved with a
small fitted kernel, to match each frame. Frames are only shifted, never rotated.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy import fft, ndimage

from tbdrun.arrays import Array
from tbdrun.errors import InputError
from tbdrun.recordings.cleaning.masks import grow, mask_of
from tbdrun.recordings.cleaning.passes import with_neighbours
from tbdrun.recordings.cleaning.pointing import aligned_median, fill_cores, measure_pointing, roundness
from tbdrun.recordings.cleaning.robust import (
    deviation,
    local_mean,
    median,
    patch_sums,
    quantile,
    significance,
    smooth_background,
)
from tbdrun.recordings.cleaning.shifts import shifted
from tbdrun.recordings.cleaning.stack import Stack
from tbdrun.recordings.cleaning.threads import each
from tbdrun.recordings.cleaning.windows import blank, correlated, filled, highest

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
    learnt = np.arange(len(stack.frames))[stack.learn]
    field = aligned_median(stack.frames, pointing, fill_cores, learnt)
    noises = np.array(each(_cell_noise, stack.frames))
    typical_noise = median(noises[learnt])
    field, covered = _only_stars(field, stack.blur, typical_noise)
    stack.starlight = filled(field / typical_noise)
    cover = covered.astype(np.float32)

    def subtract(number: int) -> None:
        frame = stack.frames[number]
        offset = pointing[number]
        noise = float(noises[number])
        on_stars = shifted(cover, offset) > 0.5
        model = _matched(filled(shifted(field, offset)), frame, on_stars, noise, stack.blur)
        frame -= model
        limit = stack.spec.source_sigma * noise
        # Around the brightest stars, saturation and the error of the shift reach beyond the core.
        blank(frame, (model > limit) | _within(model > 3 * limit, 2) | _within(model > 30 * limit, 4))
        _blank_border(frame, offset)

    each(subtract, range(len(stack.frames)))


def align(stack: Stack) -> None:
    """Shift the frames so that the stars stand still, and a mover's path is smooth."""
    stack.shifts = shifts = _pointing(stack)

    def move(number: int) -> None:
        stack.frames[number] = shifted(stack.frames[number], -shifts[number])

    each(move, range(len(stack.frames)))
    stack.pointing = None


def rims(stack: Stack) -> None:
    """Mask what the wings of a star could have left, where and when it shows.

    Wings change with the seeing and the focus, and no small kernel follows them. A mover that is no brighter than
    they are is masked too while it passes, and its track coasts; a brighter one stays.
    """
    if stack.starlight is None or stack.shifts is None:
        raise InputError("recording.clean: `rims` needs `stars` and `align` before it.")
    masked_frames = sum(np.isnan(frame).astype(np.int32) for frame in stack.frames)
    wings = _wings(stack.starlight, np.asarray(masked_frames) / len(stack.frames) < 0.3, stack.blur)
    # No peak counts as lower than _RIM_SIGMA, so only these cells can be masked.
    exposed = np.flatnonzero(_LASTING_REACH * wings > _RIM_SIGMA)
    wings = wings.take(exposed)
    reach = _LASTING_FRAMES // 2

    def measure(frame: Array) -> tuple[Array, Array]:
        sums = filled(significance(frame, stack.blur))
        peaks = highest(np.abs(sums), round(2 * stack.blur))
        return sums.take(exposed), np.maximum(peaks.take(exposed), _RIM_SIGMA)

    def mask(measured: Mapping[int, tuple[Array, Array]], number: int) -> None:
        sums, peaks = measured[number]
        # Close in, one frame of poor seeing is enough. Further out it takes a lasting change, which no mover is.
        near = np.flatnonzero(peaks < _LASTING_REACH * wings)
        around = np.array([measured[other][0][near] for other in measured if abs(other - number) <= reach])
        shows = (np.abs(sums) > _RIM_SIGMA) & (peaks < wings)
        shows[near] |= np.abs(quantile(around.T, 0.5)) * math.sqrt(len(around)) > _LASTING_SIGMA
        frame = stack.frames[number]
        blank(frame, grow(mask_of(exposed[shows], frame.shape)))

    with_neighbours(stack.frames, measure, reach, mask)


def _matched(field: Array, frame: Array, on_stars: Array, noise: float, blur: float) -> Array:
    """The stars of `field` with the seeing and transparency of `frame`."""
    # A halo that brightens would otherwise be taken for stars that do.
    sky = local_mean(blank(frame.copy(), on_stars), _SKY_BLURS * blur)
    cells = np.flatnonzero(on_stars & ~np.isnan(frame))
    cells = cells[:: 1 + len(cells) // _MOST_FITTED_CELLS]
    kernel = _kernel(cells, frame.take(cells) - sky.take(cells), field, noise)
    return correlated(field, kernel, "constant")


def _blank_border(frame: Array, offset: Array) -> None:
    """At the edge of the picture a star is cut, and beyond it there is no telling where stars are."""
    for lines, distance in zip((frame, frame.T), map(round, offset), strict=True):
        if distance >= 0:
            lines[: distance + 2] = np.nan
        if distance <= 0:
            lines[distance - 2 :] = np.nan


def _within(mask: Array, radius: int) -> Array:
    """A disc is the union of a few rectangles."""
    half_widths = {int(math.sqrt((radius + 0.3) ** 2 - rows**2)): rows for rows in range(radius + 1)}
    return np.asarray(np.any([highest(mask, (rows, columns)) for columns, rows in half_widths.items()], axis=0))


def _wings(starlight: Array, is_open: Array, blur: float) -> Array:
    """The stars' scattered light, summed over a target's area, in noise deviations.

    Its shape is Moffat's, for poor seeing. Its strength is that of the starlight just outside the masks.
    """
    reach = round(_WING_BLURS * blur)
    rows, columns = np.ogrid[-reach : reach + 1, -reach : reach + 1]
    profile = (1 + (rows**2 + columns**2) / (2 * blur) ** 2) ** -2.0
    scattered = _convolved(starlight.clip(min=0), profile / profile.sum())
    rim = is_open & (scattered > _RIM_SIGMA)
    strength = starlight[rim].sum() / scattered[rim].sum() if rim.any() else 1.0
    return patch_sums(scattered * np.clip(strength, *_WING_STRENGTHS), blur)


def _convolved(image: Array, profile: Array) -> Array:
    """As `scipy.signal.fftconvolve`, which is slow to import."""
    reach = len(profile) // 2
    size = [fft.next_fast_len(length + 2 * reach, real=True) for length in image.shape]
    whole = fft.irfft2(fft.rfft2(image, size) * fft.rfft2(profile.astype(image.dtype), size), size)
    return np.asarray(whole[reach:, reach:][: image.shape[0], : image.shape[1]])


def _only_stars(field: Array, blur: float, frame_noise: float) -> tuple[Array, Array]:
    """Round sources above their surroundings, and the cells that they cover.

    Halos, gradients and the detector's pattern do not move with the stars.
    """
    field = field - smooth_background(field, _SKY_TILE)
    known = filled(field)
    cores = roundness(known, 1.3 * blur) > _STAR_SIGMA
    # In a crowd the stars are each other's noise, and one between two others is not round.
    cores |= ndimage.white_tophat(known, 2 * round(2 * blur) + 1) > _STAR_SIGMA * frame_noise
    covered = grow(cores, round(2 * blur))
    # Wings are measured from the sky close by, or a halo would pass for the wings of the stars in it.
    above = known - local_mean(np.where(covered, np.nan, field), _SKY_BLURS * blur)
    wings = ndimage.binary_dilation(cores, iterations=round(6 * blur), mask=above > 10 * _cell_noise(field))
    covered |= grow(wings, 2)
    sky = local_mean(np.where(covered, np.nan, field), _SKY_BLURS * blur)
    return np.where(covered & ~np.isnan(field), known - sky, 0), covered


def _pointing(stack: Stack) -> Array:
    """Measured once, by the first step that asks: after `stars`, nothing is left to measure it by."""
    if stack.pointing is None:
        stack.pointing = measure_pointing(stack)
    return stack.pointing


def _cell_noise(frame: Array) -> float:
    """From differences between cells a star's width apart, which gradients and halos hardly change."""
    return deviation(frame[:, 3:] - frame[:, :-3]) / 2**0.5


def _kernel(cells: Array, values: Array, field: Array, noise: float) -> Array:
    """The kernel that best turns `field` into the `values` of these flat `cells`, by reweighted least squares."""
    side = 2 * _KERNEL_REACH + 1
    identity = np.zeros(side**2)
    identity[side**2 // 2] = 1
    if not len(cells) or not noise > 0:
        return identity.reshape(side, side)
    padded = np.pad(field, _KERNEL_REACH)
    corners = np.ravel_multi_index(np.unravel_index(cells, field.shape), padded.shape)
    steps = np.add.outer(padded.shape[1] * np.arange(side), np.arange(side)).ravel()
    taps = padded.take(steps[:, None] + corners) / np.float64(noise)
    design = np.vstack([taps, np.ones(len(cells))]).T  # the constant takes what is left of the sky
    excess = values / noise - taps[side**2 // 2]
    variance = 1 + np.square(_MODEL_ERROR * np.max(taps, axis=0))
    change = np.zeros(design.shape[1])
    weight = 1 / variance
    for _ in range(4):
        weighted = design.T * weight
        # The ridge keeps the kernel near the identity where the stars are too faint to say more.
        change = np.linalg.solve(weighted @ design + 10 * np.eye(len(change)), weighted @ excess)
        weight = 1 / (variance + np.square((excess - design @ change) / 2.5))
    return np.asarray((identity + change[:-1]).reshape(side, side))
