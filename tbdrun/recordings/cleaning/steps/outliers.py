"""Cleaning steps that mask or limit outliers: bad pixels, cosmic rays, trails, glints and interference."""

from collections.abc import Mapping

import numpy as np
from scipy import ndimage

from tbdrun.arrays import Array
from tbdrun.numerics.threads import thread_map
from tbdrun.recordings.cleaning.masks import dilate, long_components, mask_of, seeded_components
from tbdrun.recordings.cleaning.passes import update_in_window
from tbdrun.recordings.cleaning.photometry import matched_gain
from tbdrun.recordings.cleaning.protection import movers_hidden
from tbdrun.recordings.cleaning.robust import matched_filter, median, robust_sigma, significance, temporal_quantile
from tbdrun.recordings.cleaning.stack import Stack
from tbdrun.recordings.cleaning.windows import correlate, fill_nan, maximum_filter, set_nan

_SPIKE_SIGMA = 4.5
_PULSE_RATIO = 3.0
_DEFECT_SIGMA = 2.0
_DEFECT_SHARPNESS = 0.75
_MAX_DEFECT_FRAMES = 30
_BLOB_SIGMA = 5.0
_EDGE_SIGMA = 2.0  # a blob or a trail ends where it falls below this
_FLASH_RATIO = 2.5
_MOST_DIMMING = 4.0
_TRAIL_PSF_SIGMAS = 20
_GAP_STEPS = 2.5
_ATTENUATED_FRACTION = 0.8  # of the limit, which leaves room for the noise
_TAPER_PSF_SIGMAS = 10


def mask_spikes(stack: Stack) -> None:
    """Step `spikes`, cosmic-ray rejection: mask significant cells that are sharper than the PSF allows.

    A cell is masked if the mean of its neighbours is below 0.4 of what a point source with that peak would give.
    Frames of complex values, envelopes or powers take `_blank_interference` instead.
    """
    if not stack.is_signed:
        _blank_interference(stack)
        return
    ring = np.ones((3,) * (stack.frames.ndim - 1), np.float32)
    ring[(1,) * ring.ndim] = 0
    ring /= ring.sum()
    squared_distance = np.square(np.indices(ring.shape) - 1).sum(axis=0)
    psf_ratio = float((ring * np.exp(-squared_distance / (2 * stack.psf_sigma**2))).sum())

    def mask(frame: Array) -> None:
        cells = np.flatnonzero(np.abs(frame) > _SPIKE_SIGMA * robust_sigma(frame))
        values = frame.take(cells)
        around = np.sign(values) * correlate(frame, ring, "mirror").take(cells)
        frame.flat[cells[around < 0.4 * psf_ratio * np.abs(values)]] = np.nan

    thread_map(mask, stack.frames)


def _blank_interference(stack: Stack) -> None:
    """Mask significant cells that stand far higher than anything near them in the frames before and after.

    A receiver gives a pulse of interference the shape of an echo, so its sharpness would not show it.
    """

    def measure(frame: Array) -> tuple[Array, float]:
        magnitudes = np.abs(frame)
        return np.nan_to_num(magnitudes - median(magnitudes)), robust_sigma(magnitudes)

    def mask(measured: Mapping[int, tuple[Array, float]], number: int) -> None:
        excess, sigma = measured[number]
        is_bright = excess > _SPIKE_SIGMA * sigma
        if is_bright.any() and (others := _neighbours(stack, number)):
            nearby = np.max([maximum_filter(measured[one][0], stack.reach(number, one)) for one in others], axis=0)
            stack.frames[number][is_bright & (excess > _PULSE_RATIO * nearby)] = np.nan

    update_in_window(stack.frames, measure, 1, mask)


def mask_bad_pixels(stack: Stack) -> None:
    """Step `defects`, a bad-pixel mask: mask hot and cold cells.

    These lie above (or below) their neighbours' median in at least 80% of the training frames. They must also be
    sharper than the PSF, since a target that the camera follows stands still in the image too.
    """
    training = stack.frames[stack.training]
    training = training[:: 1 + len(training) // _MAX_DEFECT_FRAMES]
    excess = np.stack(
        thread_map(lambda frame: frame - ndimage.median_filter(fill_nan(frame), 3, mode="mirror"), training)
    )
    limit = _DEFECT_SIGMA * robust_sigma(excess)
    for sign in (1, -1):
        persistent = np.nan_to_num(temporal_quantile(sign * excess, 0.2))
        # A target's neighbours are raised too: its peak is then a small part of its height over the ring beyond.
        level = np.nan_to_num(temporal_quantile(sign * training))
        height = level - ndimage.median_filter(level, 5, mode="mirror")
        is_sharp = temporal_quantile(sign * excess) > _DEFECT_SHARPNESS * height
        stack.frames[:, (persistent > limit) & is_sharp] = np.nan


def mask_transients(stack: Stack) -> None:
    """Step `transients`: mask long trails, and bright blobs that are missing from the previous or the next frame.

    A blob is looked for as far away as a target can move, and as much fainter as the stars are in that frame.
    """
    sensitivities = np.maximum(stack.field.sensitivities, 0.01) if stack.field else np.ones(len(stack.frames))

    def mask(measured: Mapping[int, Array], number: int) -> None:
        now = measured[number]
        bright = np.flatnonzero(now > _BLOB_SIGMA)
        nearby = np.full(bright.size, np.inf)
        either = np.zeros(bright.size)
        for other in _neighbours(stack, number):
            response = measured[other].take(bright)
            peaks = maximum_filter(fill_nan(measured[other]), stack.reach(number, other)).take(bright)
            peaks *= np.clip(sensitivities[number] / sensitivities[other], 1, _MOST_DIMMING)
            nearby = np.where(np.isnan(response), nearby, np.minimum(nearby, peaks))
            either = np.maximum(either, peaks)
        if len(stack.frames) > 1:  # a masked neighbour is no evidence against a blob, but one neighbour must show it
            nearby = np.minimum(nearby, either)
        detected = now > _EDGE_SIGMA
        flashes = seeded_components(detected, mask_of(bright[now.take(bright) > _FLASH_RATIO * nearby], now.shape))
        trails = long_components(detected, _TRAIL_PSF_SIGMAS * max(stack.psf_sigma, 1))
        # A target that touches a trail or a flash is masked with it, for that frame.
        set_nan(stack.frames[number], dilate(flashes | trails))

    with movers_hidden(stack):
        update_in_window(stack.frames, lambda frame: significance(frame, stack.psf_sigma), 1, mask)


def _neighbours(stack: Stack, number: int) -> list[int]:
    """Return the numbers of the adjacent frames, avoiding one across a time gap, in which a target may move far."""
    both = [other for other in (number - 1, number + 1) if 0 <= other < len(stack.frames)]
    if stack.intervals is None:
        return both
    return [other for other in both if stack.intervals[max(number, other)] < _GAP_STEPS] or both


def attenuate_bright_sources(stack: Stack) -> None:
    """Step `dim`, dynamic range compression: scale each bright source and its surroundings to below `clip_sigma`.

    This keeps the shape of the PSF. Clipping would leave a flat disc, which looks like several targets.
    """
    limit = _ATTENUATED_FRACTION * stack.spec.clip_sigma * stack.median_noise()
    axes = stack.frames.ndim - 1
    unit_peak = matched_gain(stack.psf_sigma, axes)
    radius = round(_TAPER_PSF_SIGMAS * stack.psf_sigma)
    distances = np.sqrt(np.square(np.indices((2 * radius + 1,) * axes) - radius).sum(axis=0))
    taper = np.clip(3 * (1 - distances / radius), 0, 1)

    def scale(number: int) -> None:
        frame = stack.frames[number]
        excess = matched_filter(frame, stack.psf_sigma) / (unit_peak * limit)
        if not (excess > 1).any():
            return
        regions, _ = ndimage.label(excess > 1)
        divisors = np.ones(np.add(frame.shape, 2 * radius), np.float32)
        for box in ndimage.find_objects(regions):
            peak = np.unravel_index(excess[box].argmax(), excess[box].shape)
            corner = np.add([side.start for side in box], peak)
            around = divisors[tuple(map(slice, corner, corner + len(taper)))]
            np.maximum(around, excess[box][peak] ** taper, out=around)
        divisors = divisors[(slice(radius, -radius),) * axes]
        frame /= divisors
        stack.calibration.limit(number, np.flatnonzero(divisors > 1), divisors[divisors > 1])

    thread_map(scale, range(len(stack.frames)))


def sigma_clip(stack: Stack) -> None:
    """Step `clip`, sigma clipping: limit each cell's magnitude to `clip_sigma` times the noise RMS.

    Values are winsorised, not masked, and keep their sign or phase. This bounds the evidence from any one cell.
    """
    limit = stack.spec.clip_sigma * stack.median_noise()

    def bound(number: int) -> None:
        frame = stack.frames[number]
        large = np.flatnonzero(np.abs(frame) > limit)
        values = frame.take(large)
        frame.flat[large] = values * (limit / np.abs(values))
        if large.size and stack.is_signed:
            stack.calibration.limit(number, large, np.abs(values) / limit)

    thread_map(bound, range(len(stack.frames)))
