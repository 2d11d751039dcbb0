"""Where a telescope pointed in each frame, by a vote of the stars in which no source counts for more than another."""

import itertools
import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import ndimage

from tbdrun.arrays import ROW, Array
from tbdrun.recordings.cleaning.passes import in_bands
from tbdrun.recordings.cleaning.robust import deviation, median, over_time
from tbdrun.recordings.cleaning.shifts import SPLINE_REACH, BinnedCorrelator, Correlator, NearCorrelator, shifted
from tbdrun.recordings.cleaning.stack import Stack
from tbdrun.recordings.cleaning.threads import each
from tbdrun.recordings.cleaning.windows import blurred, correlated, filled, highest, is_compiled

_FEWEST_STARS = 4  # with fewer, the frames could be lined up on the target itself
_FEWEST_AGREEING = 3
_LEAST_AGREEING_SHARE = 0.2
_FULL_VOTE_SIGMA = 6.0
_STAR_SIGMA = 3.5
_GLIMPSE_SIGMA = 1.5  # enough where a star is expected
_SMALL_SHIFT = 2
_MOST_MAPS = 60
_CURVATURE = np.array([-1.0, 2, -1])
_SLOPE = np.array([-0.5, 0, 0.5])
_STEPS_A_SIGMA = 40  # the maps of large frames are kept as bytes


def measure_pointing(stack: Stack) -> Array:
    """Where the stars lie in each frame, in rows and columns from their median place."""
    maps = np.empty(stack.frames.shape, np.uint8 if is_compiled(stack.frames[0]) else stack.frames.dtype)

    def count_stars(number: int) -> int:
        stars_seen = _star_map(stack.frames[number], stack.blur)
        maps[number] = stars_seen * _STEPS_A_SIGMA + 0.5 if maps.dtype == np.uint8 else stars_seen
        return len(_places(stars_seen))

    counts = each(count_stars, range(len(maps)))
    # A good frame, but not the best: that may owe its count to a fault.
    chosen = np.argsort(counts)[3 * len(maps) // 4]
    if counts[chosen] < _FEWEST_STARS:
        return _steady(stack, "Too few stars to measure the pointing; it is taken as steady.")
    reference = _in_sigma(maps[chosen])
    offsets, found = _offsets(maps, reference)
    if found.sum() > len(maps) / 2:
        # One frame also shows what moves. The median of many shows only what keeps its place among the stars.
        offsets -= np.median(offsets[found], axis=0)
        sample = np.flatnonzero(found)[:: 1 + len(maps) // _MOST_MAPS]
        reference = filled(aligned_median(maps, offsets, _in_sigma, sample))
        offsets, found = _offsets(maps, reference)
    if found.sum() <= len(maps) / 2:
        return _steady(stack, "The stars of most frames do not match; the pointing is taken as steady.")
    if not found.all():
        stack.notes.append(f"The stars of {np.sum(~found)} frames do not match; their pointing is interpolated.")
        for axis in offsets.T:
            axis[~found] = np.interp(np.flatnonzero(~found), np.flatnonzero(found), axis[found])
    offsets -= np.median(offsets, axis=0)
    if np.abs(offsets).max() < _SMALL_SHIFT / 2 and not _halves_agree(maps, reference):
        return np.zeros_like(offsets)
    return offsets


def aligned_median(frames: Array, offsets: Array, prepare: Callable[[Array], Array], numbers: Array) -> Array:
    """Of the frames with these numbers, each prepared and shifted back. `prepare` may look one cell around."""

    def aligned(number: int, frame: Array) -> Array:
        return shifted(prepare(frame), -offsets[number])

    reach = math.ceil(np.abs(offsets[numbers, ROW]).max()) + SPLINE_REACH + 1
    return in_bands(frames, numbers, aligned, reach, over_time)


def roundness(image: Array, blur: float) -> Array:
    """The lesser curvature in units of its noise: large on a star, and near 0 along an edge or a ridge."""
    smooth = blurred(image, blur, "reflect", truncate=4)
    down = correlated(smooth, _CURVATURE[:, None], "reflect")
    across = correlated(smooth, _CURVATURE[None], "reflect")
    root = correlated(smooth, np.outer(_SLOPE, _SLOPE), "reflect")
    noise = deviation(down)
    # The lesser eigenvalue of the Hessian, in place: on large frames each new array costs more than its sums.
    half_gap = np.subtract(down, across, out=smooth)
    half_gap /= 2
    root *= root
    root += np.square(half_gap, out=down)
    across += half_gap
    across -= np.sqrt(root, out=root)
    return across / noise if noise > 0 else np.zeros_like(image)


def fill_cores(frame: Array) -> Array:
    """Give the rim of each hole the brightest value beside it: holes are mostly saturated stars."""
    holes = np.flatnonzero(np.isnan(frame))
    if not holes.size:
        return frame
    rows, columns = np.divmod(holes, frame.shape[1])
    brightest = np.full(holes.size, np.nan, frame.dtype)
    for down, across in itertools.product((-1, 0, 1), repeat=2):
        beside = np.ravel_multi_index((rows + down, columns + across), frame.shape, mode="clip")
        np.fmax(brightest, frame.take(beside), out=brightest)
    whole = frame.copy()
    whole.flat[holes] = brightest
    return whole


def _in_sigma(stars_seen: Array) -> Array:
    return stars_seen * np.float32(1 / _STEPS_A_SIGMA) if stars_seen.dtype == np.uint8 else stars_seen


def _steady(stack: Stack, note: str) -> Array:
    stack.notes.append(note)
    return np.zeros((len(stack.frames), 2))


def _offsets(maps: Array, reference: Array) -> tuple[Array, Array]:
    """Each frame's best offset, and whether enough of the reference's stars are seen there."""
    places = _places(reference)
    needed = max(_FEWEST_AGREEING, _LEAST_AGREEING_SHARE * len(places))
    votes = np.maximum(reference - _GLIMPSE_SIGMA, 0)
    offsets = np.zeros((len(maps), 2))
    found = np.zeros(len(maps), bool)

    def match(correlator: BinnedCorrelator | Correlator, number: int) -> None:
        stars_seen = _in_sigma(maps[number])
        offset = correlator.offset(stars_seen)
        if offset is not None:
            heights = ndimage.map_coordinates(stars_seen, (places + offset).T, order=0)
            offsets[number] = offset
            found[number] = np.sum(heights > _GLIMPSE_SIGMA) >= needed

    if is_compiled(votes):
        each(partial(match, BinnedCorrelator(votes)), range(len(maps)))
    if not found.all():
        each(partial(match, Correlator(votes)), np.flatnonzero(~found).tolist())
    return offsets, found


def _halves_agree(maps: Array, reference: Array) -> bool:
    """Whether every other star shows the same small shifts as the rest. If not, the shifts are only noise."""
    regions, _ = ndimage.label(reference > _GLIMPSE_SIGMA)

    def shifts_of(parity: int) -> Array:
        votes = np.where(regions % 2 == parity, reference - _GLIMPSE_SIGMA, 0).clip(min=0)
        correlator = (NearCorrelator if is_compiled(votes) else Correlator)(votes, _SMALL_SHIFT)
        found = each(lambda stars_seen: correlator.offset(_in_sigma(stars_seen)), maps)
        offsets = np.array([np.zeros(2) if offset is None else offset for offset in found])
        return np.asarray(offsets - offsets.mean(axis=0))

    first = shifts_of(0)
    second = shifts_of(1)
    chance = np.sqrt(np.sum(first**2, axis=0) * np.sum(second**2, axis=0) / len(maps))
    # A few frames cannot tell, and are believed.
    return bool((np.sum(first * second, axis=0) > min(3, len(maps) / 10) * chance).any())


def _star_map(frame: Array, blur: float) -> Array:
    """Star-sized peaks in noise deviations, with each bright one scaled down to the same height."""
    image = filled(fill_cores(frame), np.nan_to_num(median(frame)))
    # The medians take out hot pixels and bad columns, which would vote for no shift at all.
    image = _median_of_three(_median_of_three(image).T).T
    peaks = roundness(image, 1.3 * blur)
    peaks.clip(0, np.inf, out=peaks)
    excess = highest(peaks, round(2.5 * blur))
    excess /= _FULL_VOTE_SIGMA
    peaks /= excess.clip(1, np.inf, out=excess)
    return peaks


def _median_of_three(image: Array) -> Array:
    """Down each column, mirrored at the ends; many times faster than `ndimage.median_filter`."""
    if len(image) == 1:
        return image
    above = image[:-2]
    below = image[2:]
    medians = np.empty_like(image)
    inner = np.maximum(above, below, out=medians[1:-1])
    np.minimum(inner, image[1:-1], out=inner)
    np.maximum(inner, np.minimum(above, below), out=inner)
    medians[[0, -1]] = image[[1, -2]]
    return medians


def _places(stars_seen: Array) -> Array:
    """(star, axis)"""
    is_peak = (stars_seen > _STAR_SIGMA) & (stars_seen == highest(stars_seen, 2))
    return np.column_stack(np.unravel_index(np.flatnonzero(is_peak), stars_seen.shape))
