"""Cleaning steps that bring the noise to the same level everywhere."""

import math

import numpy as np
from scipy import ndimage

from tbdrun.arrays import Array
from tbdrun.recordings.cleaning.masks import grow
from tbdrun.recordings.cleaning.passes import in_bands
from tbdrun.recordings.cleaning.robust import (
    deviation,
    known_patch_sums,
    median,
    over_time,
    patch_sums,
    quantiles_over_time,
)
from tbdrun.recordings.cleaning.stack import Stack
from tbdrun.recordings.cleaning.threads import each
from tbdrun.recordings.cleaning.windows import blank, blurred

_ONE_SIGMA_BELOW = 0.158655
_LOW_SHARE = 0.25
# The standard error of the log of either spread, times the root of the number of frames.
_SPREAD_ERROR = 1.4
_POOLED_CELLS = 5
_UNSTEADY = 1.5
_PASSING_SIGMA = 4.0


def scale_frames(stack: Stack) -> None:
    each(lambda frame: _divide(frame, stack.noise(frame)), stack.frames)
    stack.is_scaled = True


def scale_cells(stack: Stack) -> None:
    """Divide each cell by its spread over time.

    A spread from few frames is itself noisy, and dividing by it would give the noise heavy tails. So a cell
    takes the spread of its neighbourhood, unless its own differs by more than chance.
    """
    learnt = stack.frames[stack.learn]
    spread = _spread(learnt, stack.is_signed)
    typical = median(spread[spread > 0])
    own = np.log(np.where(spread > 0, spread, typical) / typical)
    pooled = ndimage.uniform_filter(ndimage.median_filter(own, 3, mode="mirror"), _POOLED_CELLS, mode="mirror")
    differs = np.abs(own - pooled) > 3 * _SPREAD_ERROR / math.sqrt(len(learnt))
    # Few frames give a low spread by chance far more often than a high one.
    differs &= (own > pooled) | (len(learnt) > 200)
    _divide(stack.frames, typical * np.exp(np.where(differs, own, pooled)))
    _divide(stack.frames, stack.noise(learnt[:: max(1, learnt.size // 2**20)]))
    stack.is_scaled = True


def scale_patches(stack: Stack) -> None:
    """Scale each frame by its noise over a target's area, which is larger where neighbours are correlated."""
    each(lambda frame: _divide(frame, deviation(known_patch_sums(frame, stack.blur))), stack.frames)
    stack.is_scaled = True


def mask_unsteady(stack: Stack) -> None:
    """Mask target-sized patches that vary much more over time than the rest, and damp the milder ones."""
    learnt = np.arange(len(stack.frames))[stack.learn]
    passing = _PASSING_SIGMA * stack.typical_noise()

    def spread_of(sums: Array) -> Array:
        # A bright target lifts a patch for many frames, but only what is unsteady also takes it below its level.
        return _spread(blank(sums, sums > over_time(sums, _LOW_SHARE) + passing), is_signed=True)

    reach = math.ceil(3 * stack.blur)
    spread = in_bands(stack.frames, learnt, lambda _, frame: patch_sums(frame, stack.blur), reach, spread_of)
    limit = _UNSTEADY + 2.5 * _SPREAD_ERROR / math.sqrt(len(learnt))
    ratio = np.nan_to_num(spread / median(spread[spread > 0]))
    damping = np.maximum(blurred(ratio, stack.blur, "reflect", truncate=4), 1)
    _divide(stack.frames, blank(damping, grow(ratio > limit)))


def _spread(frames: Array, is_signed: bool) -> Array:
    """The noise in each cell, from its low values only: a target that lingers adds high ones."""
    if is_signed:
        middle, low = quantiles_over_time(frames, [0.5, _ONE_SIGMA_BELOW])
        return np.asarray(middle - low)
    return over_time(np.abs(frames), _LOW_SHARE) / math.sqrt(-math.log1p(-_LOW_SHARE))


def _divide(values: Array, noise: Array | float) -> None:
    """Values with no noise at all, as in a blank frame, become NaN: they are no measurement."""
    with np.errstate(invalid="ignore"):
        values /= noise
