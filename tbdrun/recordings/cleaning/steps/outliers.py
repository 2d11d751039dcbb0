"""Cleaning steps that mask or limit outliers: bad pixels, cosmic rays, trails, glints and interference."""

import math
from collections.abc import Mapping

import numpy as np
from scipy import ndimage

from tbdrun.arrays import Array
from tbdrun.recordings.cleaning.masks import dilate, long_components, mask_of, seeded_components
from tbdrun.recordings.cleaning.passes import update_in_window
from tbdrun.recordings.cleaning.robust import matched_filter, median, robust_sigma, significance, temporal_quantile
from tbdrun.recordings.cleaning.stack import Stack
from tbdrun.recordings.cleaning.threads import thread_map
from tbdrun.recordings.cleaning.windows import correlate, fill_nan, maximum_filter, set_nan

_SPIKE_SIGMA = 4.5
_PULSE_RATIO = 3.0
_DEFECT_SIGMA = 2.0
_DEFECT_SHARPNESS = 0.75
_MAX_DEFECT_FRAMES = 30
_BLOB_SIGMA = 5.0
_EDGE_SIGMA = 2.0  # a blob or a trail ends where it falls below this
_FLASH_RATIO = 2.5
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
    side = 2 * round(1 + 2 * stack.psf_sigma) + 1

    def measure(frame: Array) -> tuple[Array, Array, float]:
        magnitudes = np.abs(frame)
        excess = magnitudes - median(magnitudes)
        return excess, ndimage.maximum_filter(np.nan_to_num(excess), side), robust_sigma(magnitudes)

    def mask(measured: Mapping[int, tuple[Array, Array, float]], number: int) -> None:
        excess, _, sigma = measured[number]
        if others := _neighbours(stack, number):
            nearby = np.max([measured[other][1] for other in others], axis=0)
            stack.frames[number][(excess > _SPIKE_SIGMA * sigma) & (excess > _PULSE_RATIO * nearby)] = np.nan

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
    """Step `transients`: mask long trails, and bright blobs that are missing from the previous or the next frame."""
    radius = round(1 + 2 * stack.psf_sigma)

    def measure(frame: Array) -> tuple[Array, Array]:
        response = significance(frame, stack.psf_sigma)
        return response, maximum_filter(fill_nan(response), radius)

    def mask(measured: Mapping[int, tuple[Array, Array]], number: int) -> None:
        now, _ = measured[number]
        bright = np.flatnonzero(now > _BLOB_SIGMA)
        nearby = np.full(bright.size, np.inf)
        either = np.zeros(bright.size)
        for other in _neighbours(stack, number):
            response, peaks = (values.take(bright) for values in measured[other])
            nearby = np.where(np.isnan(response), nearby, np.minimum(nearby, peaks))
            either = np.maximum(either, peaks)
        if len(stack.frames) > 1:  # a masked neighbour is no evidence against a blob, but one neighbour must show it
            nearby = np.minimum(nearby, either)
        detected = now > _EDGE_SIGMA
        flashes = seeded_components(detected, mask_of(bright[now.take(bright) > _FLASH_RATIO * nearby], now.shape))
        trails = long_components(detected, _TRAIL_PSF_SIGMAS * max(stack.psf_sigma, 1))
        # A target that touches a trail or a flash is masked with it, for that frame.
        set_nan(stack.frames[number], dilate(flashes | trails))

    update_in_window(stack.frames, measure, 1, mask)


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
    unit_peak = (math.sqrt(math.pi) * stack.psf_sigma) ** (axes / 2)  # the response to a PSF with a peak of 1
    radius = round(_TAPER_PSF_SIGMAS * stack.psf_sigma)
    distances = np.sqrt(np.square(np.indices((2 * radius + 1,) * axes) - radius).sum(axis=0))
    taper = np.clip(3 * (1 - distances / radius), 0, 1)

    def scale(frame: Array) -> None:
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
        frame /= divisors[(slice(radius, -radius),) * axes]

    thread_map(scale, stack.frames)


def sigma_clip(stack: Stack) -> None:
    """Step `clip`, sigma clipping: limit each cell's magnitude to `clip_sigma` times the noise RMS.

    Values are winsorised, not masked, and keep their sign or phase. This bounds the evidence from any one cell.
    """
    limit = stack.spec.clip_sigma * stack.median_noise()

    def bound(frame: Array) -> None:
        large = np.flatnonzero(np.abs(frame) > limit)
        values = frame.take(large)
        frame.flat[large] = values * (limit / np.abs(values))

    thread_map(bound, stack.frames)
