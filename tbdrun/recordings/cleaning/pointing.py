"""Where a telescope pointed in each frame, by a vote of the stars in which no source counts for more than another."""

import numpy as np
from scipy import ndimage

from tbdrun.arrays import Array
from tbdrun.recordings.cleaning.robust import deviation, median, over_time
from tbdrun.recordings.cleaning.shifts import Correlator, shifted
from tbdrun.recordings.cleaning.stack import Stack

_FEWEST_STARS = 4  # with fewer, the frames could be lined up on the target itself
_FEWEST_AGREEING = 3
_LEAST_AGREEING_SHARE = 0.2
_FULL_VOTE_SIGMA = 6.0
_STAR_SIGMA = 3.5
_GLIMPSE_SIGMA = 1.5  # enough where a star is expected
_SMALL_SHIFT = 2
_MOST_MAPS = 60


def measure_pointing(stack: Stack) -> Array:
    """Where the stars lie in each frame, in rows and columns from their median place."""
    maps = [_star_map(frame, stack.blur) for frame in stack.frames]
    counts = [len(_places(stars_seen)) for stars_seen in maps]
    # A good frame, but not the best: that may owe its count to a fault.
    chosen = np.argsort(counts)[3 * len(maps) // 4]
    if counts[chosen] < _FEWEST_STARS:
        return _steady(stack, "Too few stars to measure the pointing; it is taken as steady.")
    reference = maps[chosen]
    offsets, found = _offsets(maps, reference)
    if found.sum() > len(maps) / 2:
        # One frame also shows what moves. The median of many shows only what keeps its place among the stars.
        offsets -= np.median(offsets[found], axis=0)
        sample = np.flatnonzero(found)[:: 1 + len(maps) // _MOST_MAPS]
        reference = np.nan_to_num(over_time(np.stack([shifted(maps[k], -offsets[k]) for k in sample])))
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


def roundness(image: Array, blur: float) -> Array:
    """The lesser curvature in units of its noise: large on a star, and near 0 along an edge or a ridge."""
    smooth = ndimage.gaussian_filter(image, blur)
    down, across = (ndimage.correlate1d(smooth, [-1, 2, -1], axis) for axis in (0, 1))
    skew = ndimage.correlate1d(ndimage.correlate1d(smooth, [-0.5, 0, 0.5], 0), [-0.5, 0, 0.5], 1)
    lesser = (down + across) / 2 - np.hypot((down - across) / 2, skew)
    return np.asarray(np.nan_to_num(lesser / deviation(down)))


def fill_cores(frame: Array) -> Array:
    """Give the rim of each hole the brightest value beside it: holes are mostly saturated stars."""
    missing = np.isnan(frame)
    if not missing.any():
        return frame
    brightest = ndimage.maximum_filter(np.where(missing, -np.inf, frame), 3)
    return np.where(missing & np.isfinite(brightest), brightest, frame)


def _steady(stack: Stack, note: str) -> Array:
    stack.notes.append(note)
    return np.zeros((len(stack.frames), 2))


def _offsets(maps: list[Array], reference: Array) -> tuple[Array, Array]:
    """Each frame's best offset, and whether enough of the reference's stars are seen there."""
    places = _places(reference)
    correlator = Correlator(np.maximum(reference - _GLIMPSE_SIGMA, 0))
    offsets = np.zeros((len(maps), 2))
    found = np.zeros(len(maps), bool)
    for number, stars_seen in enumerate(maps):
        offset = correlator.offset(stars_seen)
        if offset is not None:
            heights = ndimage.map_coordinates(stars_seen, (places + offset).T, order=0)
            offsets[number] = offset
            found[number] = np.sum(heights > _GLIMPSE_SIGMA) >= max(
                _FEWEST_AGREEING, _LEAST_AGREEING_SHARE * len(places)
            )
    return offsets, found


def _halves_agree(maps: list[Array], reference: Array) -> bool:
    """Whether every other star shows the same small shifts as the rest. If not, the shifts are only noise."""
    regions, _ = ndimage.label(reference > _GLIMPSE_SIGMA)
    halves = []
    for parity in (0, 1):
        correlator = Correlator(
            np.where(regions % 2 == parity, reference - _GLIMPSE_SIGMA, 0).clip(min=0), _SMALL_SHIFT
        )
        offsets = np.array([np.zeros(2) if offset is None else offset for offset in map(correlator.offset, maps)])
        halves.append(offsets - offsets.mean(axis=0))
    first, second = halves
    chance = np.sqrt(np.sum(first**2, axis=0) * np.sum(second**2, axis=0) / len(maps))
    # A few frames cannot tell, and are believed.
    return bool((np.sum(first * second, axis=0) > min(3, len(maps) / 10) * chance).any())


def _star_map(frame: Array, blur: float) -> Array:
    """Star-sized peaks in noise deviations, with each bright one scaled down to the same height."""
    filled = np.nan_to_num(fill_cores(frame), nan=np.nan_to_num(median(frame)))
    # The medians take out hot pixels and bad columns, which would vote for no shift at all.
    peaks = roundness(_median_of_three(_median_of_three(filled).T).T, 1.3 * blur).clip(min=0)
    highest = ndimage.maximum_filter(peaks, 2 * round(2.5 * blur) + 1)
    return np.asarray(peaks / np.maximum(highest / _FULL_VOTE_SIGMA, 1))


def _median_of_three(image: Array) -> Array:
    """Down each column; many times faster than `ndimage.median_filter`."""
    padded = np.pad(image, ((1, 1), (0, 0)), mode="reflect")
    above = padded[:-2]
    below = padded[2:]
    return np.clip(image, np.minimum(above, below), np.maximum(above, below))


def _places(stars_seen: Array) -> Array:
    """(star, axis)"""
    return np.argwhere((stars_seen > _STAR_SIGMA) & (stars_seen == ndimage.maximum_filter(stars_seen, 5)))
