"""Cleaning steps against what shows in one frame only: cosmic rays, trails, glints, interference."""

import math
from collections.abc import Mapping

import numpy as np
from scipy import ndimage

from tbdrun.arrays import Array
from tbdrun.recordings.cleaning.masks import grow, long_regions, mask_of, regions_with
from tbdrun.recordings.cleaning.passes import with_neighbours
from tbdrun.recordings.cleaning.robust import deviation, over_time, patch_sums, significance
from tbdrun.recordings.cleaning.stack import Stack
from tbdrun.recordings.cleaning.threads import each
from tbdrun.recordings.cleaning.windows import blank, correlated, filled, highest

_SPIKE_SIGMA = 4.5
_DEFECT_SIGMA = 2.0
_DEFECT_SHARPNESS = 0.75
_MOST_DEFECT_FRAMES = 30
_BLOB_SIGMA = 5.0
_EDGE_SIGMA = 2.0  # a blob or a trail ends where it falls below this
_FLASH_RATIO = 2.5
_TRAIL_BLURS = 20
_GAP_STEPS = 2.5
_DIMMED_SHARE = 0.8  # of the limit, which leaves room for the noise
_DIMMED_BLURS = 10


def spikes(stack: Stack) -> None:
    """Mask cells that stand further above their neighbours than anything seen through the optics can."""
    ring = np.ones((3,) * (stack.frames.ndim - 1), np.float32)
    ring[(1,) * ring.ndim] = 0
    ring /= ring.sum()
    squared_distance = np.square(np.indices(ring.shape) - 1).sum(axis=0)
    spot_share = float((ring * np.exp(-squared_distance / (2 * stack.blur**2))).sum())

    def mask(frame: Array) -> None:
        cells = np.flatnonzero(np.abs(frame) > _SPIKE_SIGMA * deviation(frame))
        values = frame.take(cells)
        around = np.sign(values) * correlated(frame, ring, "mirror").take(cells)
        frame.flat[cells[around < 0.4 * spot_share * np.abs(values)]] = np.nan

    each(mask, stack.frames)


def defects(stack: Stack) -> None:
    """Mask cells that are above their neighbours, or below them, in nearly all frames, and are sharper than a target.

    They stand still in the picture, as does a target that the camera follows.
    """
    learnt = stack.frames[stack.learn]
    learnt = learnt[:: 1 + len(learnt) // _MOST_DEFECT_FRAMES]
    excess = np.stack(each(lambda frame: frame - ndimage.median_filter(filled(frame), 3, mode="mirror"), learnt))
    limit = _DEFECT_SIGMA * deviation(excess)
    for sign in (1, -1):
        lasting = np.nan_to_num(over_time(sign * excess, 0.2))
        # A target's neighbours are raised too: its peak is then a small part of its height over the ring beyond.
        level = np.nan_to_num(over_time(sign * learnt))
        height = level - ndimage.median_filter(level, 5, mode="mirror")
        is_sharp = over_time(sign * excess) > _DEFECT_SHARPNESS * height
        stack.frames[:, (lasting > limit) & is_sharp] = np.nan


def transients(stack: Stack) -> None:
    """Mask long trails, and bright blobs that have nothing near them in the frame before, or in the one after."""
    reach = round(1 + 2 * stack.blur)

    def measure(frame: Array) -> tuple[Array, Array]:
        sums = significance(frame, stack.blur)
        return sums, highest(filled(sums), reach)

    def mask(measured: Mapping[int, tuple[Array, Array]], number: int) -> None:
        now, _ = measured[number]
        bright = np.flatnonzero(now > _BLOB_SIGMA)
        nearby = np.full(bright.size, np.inf)
        either = np.zeros(bright.size)
        for other in _neighbours(stack, number):
            sums, peaks = (values.take(bright) for values in measured[other])
            nearby = np.where(np.isnan(sums), nearby, np.minimum(nearby, peaks))
            either = np.maximum(either, peaks)
        if len(stack.frames) > 1:  # a mask in one neighbour excuses a blob, but one of them must show it
            nearby = np.minimum(nearby, either)
        lit = now > _EDGE_SIGMA
        flashes = regions_with(lit, mask_of(bright[now.take(bright) > _FLASH_RATIO * nearby], now.shape))
        trails = long_regions(lit, _TRAIL_BLURS * max(stack.blur, 1))
        # A target that touches a trail or a flash is masked with it, for that frame.
        blank(stack.frames[number], grow(flashes | trails))

    with_neighbours(stack.frames, measure, 1, mask)


def _neighbours(stack: Stack, number: int) -> list[int]:
    """The frames before and after, but for one across a gap in time, in which a target may have gone far."""
    both = [other for other in (number - 1, number + 1) if 0 <= other < len(stack.frames)]
    if stack.intervals is None:
        return both
    return [other for other in both if stack.intervals[max(number, other)] < _GAP_STEPS] or both


def dim(stack: Stack) -> None:
    """Scale each bright spot down, with its surroundings. `clip` would leave a flat disc, which looks like several."""
    limit = _DIMMED_SHARE * stack.spec.clip_sigma * stack.typical_noise()
    axes = stack.frames.ndim - 1
    unit_peak = (math.sqrt(math.pi) * stack.blur) ** (axes / 2)  # the patch sum of a spot with a peak of 1
    reach = round(_DIMMED_BLURS * stack.blur)
    distances = np.sqrt(np.square(np.indices((2 * reach + 1,) * axes) - reach).sum(axis=0))
    taper = np.clip(3 * (1 - distances / reach), 0, 1)

    def scale(frame: Array) -> None:
        excess = patch_sums(frame, stack.blur) / (unit_peak * limit)
        if not (excess > 1).any():
            return
        regions, _ = ndimage.label(excess > 1)
        divisors = np.ones(np.add(frame.shape, 2 * reach), np.float32)
        for box in ndimage.find_objects(regions):
            peak = np.unravel_index(excess[box].argmax(), excess[box].shape)
            around = divisors[
                tuple(slice(side.start + at, side.start + at + len(taper)) for side, at in zip(box, peak, strict=True))
            ]
            np.maximum(around, excess[box][peak] ** taper, out=around)
        frame /= divisors[(slice(reach, -reach),) * axes]

    each(scale, stack.frames)


def clip(stack: Stack) -> None:
    """Bound the evidence of any one cell. Complex values keep their phase."""
    limit = stack.spec.clip_sigma * stack.typical_noise()

    def bound(frame: Array) -> None:
        large = np.flatnonzero(np.abs(frame) > limit)
        values = frame.take(large)
        frame.flat[large] = values * (limit / np.abs(values))

    each(bound, stack.frames)
