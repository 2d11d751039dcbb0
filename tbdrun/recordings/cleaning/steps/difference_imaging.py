"""Difference imaging: cleaning steps for a star field whose pointing, seeing and transparency change.

The template T is the median of the registered frames, with the sky removed. For each frame I it is shifted to that
frame's pointing, and matched to that frame's PSF by a 5 x 5 kernel K:

    K, B = argmin sum over the stars' cells of w (I - sky - K * T - B)^2
    D = I - K * T

B is a constant differential background, and D is the difference image. Each element of K is a free parameter (a delta
basis), as in D. M. Bramich, "A New Algorithm for Difference Image Analysis", 2008. The fit here adds a ridge penalty
towards the identity kernel, and robust weights w. The bright movers are left out of T.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from tbdrun.arrays import Array
from tbdrun.errors import InputError
from tbdrun.numerics.threads import thread_map
from tbdrun.recordings.cleaning.calibration import Calibration
from tbdrun.recordings.cleaning.masks import dilate, mask_of
from tbdrun.recordings.cleaning.passes import reduce_in_bands, update_in_window
from tbdrun.recordings.cleaning.protection import mover_cells, movers_hidden
from tbdrun.recordings.cleaning.robust import (
    local_mean,
    matched_filter,
    median,
    mesh_background,
    quantile,
    significance,
    temporal_quantile,
)
from tbdrun.recordings.cleaning.sky.catalogue import cell_noise, fill_saturated, measure_psf, min_curvature
from tbdrun.recordings.cleaning.sky.field import StarField, StarFieldSurvey
from tbdrun.recordings.cleaning.stack import MIN_PSF_SIGMA, Stack
from tbdrun.recordings.cleaning.windows import correlate, fill_nan, maximum_filter, set_nan

_STAR_SIGMA = 3.0
# The stars' PSF sigma over the scenario's, within which that is kept. A mover's trail and the wings favour a wider one.
_PSF_RATIOS = (0.72, 1.15)
_OVERCAST = 0.15  # the sensitivity below which a frame carries no evidence
_BORDER = 2  # cells, in which stars are truncated, and a detector is often faulty
_MODEL_ERROR = 0.05  # the fraction of a star's light that no kernel explains
_MAX_FITTED_CELLS = 20_000
_KERNEL_RADIUS = 2
_SKY_TILE = 32
_SKY_PSF_SIGMAS = 3
_WING_PSF_SIGMAS = 30
_WING_SIGMA = 3.0
_CORE_ERROR = 0.3  # of a star's response, that its residual may reach
_WING_STRENGTHS = (0.02, 0.4)
_PERSISTENT_RATIO = 3
_PERSISTENT_FRAMES = 13
_PERSISTENT_SIGMA = 4.5  # allows for a median's standard error, which is 1.25 times a mean's


def subtract_stars(stack: Stack) -> None:
    """Step `stars`, difference imaging: subtract the PSF-matched template from each frame, and mask bright cores."""
    field = star_field(stack)
    training = np.arange(len(stack.frames))[stack.training]
    frame_noise = median(field.noises[training])
    template, footprint = _extract_stars(_registered_median(stack, field, training), stack.psf_sigma, frame_noise)
    stack.star_template = fill_nan(template / frame_noise)
    inner = (slice(_BORDER, -_BORDER),) * 2
    footprint_weights = np.full(footprint.shape, np.nan, np.float32)
    footprint_weights[inner] = footprint[inner]

    def subtract(number: int) -> None:
        frame = stack.frames[number]
        noise = float(field.noises[number])
        stars, on_stars = template, footprint_weights
        if not stack.is_registered:
            stars, on_stars = (field.pointing.image_on_detector(image, number) for image in (stars, on_stars))
        model = _psf_matched(fill_nan(stars), frame, on_stars > 0.5, noise, stack.psf_sigma)
        frame -= model
        limit = stack.spec.source_sigma * noise
        # Around the brightest stars, saturation and registration errors reach beyond the core.
        set_nan(frame, (model > limit) | _dilate_disc(model > 3 * limit, 2) | _dilate_disc(model > 30 * limit, 4))
        set_nan(frame, np.isnan(on_stars) | np.isnan(footprint_weights))

    thread_map(subtract, range(len(stack.frames)))


def register_frames(stack: Stack) -> None:
    """Step `align`, image registration: resample the frames so that the stars stand still."""
    pointing = star_field(stack).pointing

    def move(number: int) -> None:
        stack.frames[number] = pointing.image_on_sky(stack.frames[number], number)

    if not stack.is_registered:
        thread_map(move, range(len(stack.frames)))
    stack.is_registered = True
    if stack.calibration.limited:  # what was dimmed or clipped has moved
        stack.calibration = Calibration(frame_scales=math.nan)


def star_field(stack: Stack) -> StarField:
    """Return the star field, measured only once, since no stars are left to measure after `stars`.

    That also takes the PSF from the stars if the scenario says so, and masks the frames that cloud has blanked.
    """
    if stack.field:
        return stack.field
    if stack.spec.psf == "stars":
        measured = measure_psf(stack.frames, stack.psf_sigma)
        if measured and not _PSF_RATIOS[0] < measured / stack.psf_sigma < _PSF_RATIOS[1]:
            stack.psf_sigma = stack.measured_psf_sigma = max(round(measured, 2), MIN_PSF_SIGMA)
    survey = StarFieldSurvey(stack.frames, stack.times, stack.psf_sigma, stack.speeds[0], stack.notes)
    stack.field = survey.field(stack.pointing or survey.pointing(stack.stated_pointing))
    if (is_overcast := stack.field.sensitivities < _OVERCAST).any():
        stack.frames[is_overcast] = np.nan
        stack.notes.append(f"The stars have all but vanished in {is_overcast.sum()} frames, which carry no evidence.")
    return stack.field


def _registered_median(stack: Stack, field: StarField, numbers: Array) -> Array:
    """Return the median (rows, columns) of these frames on the sky, without the movers."""
    width = stack.frames.shape[-1]
    on_sky = replace(stack, is_registered=True)

    def registered(number: int, rows: range) -> Array:
        frame = stack.frames[number]
        if stack.is_registered:
            band = fill_saturated(frame)[rows.start : rows.stop].copy()
        else:
            band = field.pointing.image_on_sky(frame, number, rows, fill_saturated).copy()
        cells = mover_cells(on_sky, number) - rows.start * width
        band.flat[cells[(cells >= 0) & (cells < band.size)]] = np.nan
        return band

    return reduce_in_bands(stack.frames, numbers, registered, temporal_quantile)


def mask_psf_wings(stack: Stack) -> None:
    """Step `rims`, a PSF-wing mask: mask the residuals that a star's wings could explain, where and when they appear.

    Wings change with the seeing and the focus, and no small kernel matches them. A target that is no brighter than the
    wings is masked too while it passes, and its track coasts. A brighter one is kept.
    """
    if stack.star_template is None or not stack.is_registered:
        raise InputError("recording.clean: `rims` needs `stars` and `align` before it.")
    masked_frames = sum(np.isnan(frame).astype(np.int32) for frame in stack.frames)
    wings = _wing_model(stack.star_template, np.asarray(masked_frames) / len(stack.frames) < 0.3, stack.psf_sigma)
    # One kernel serves the whole frame, so it misses a star's own colour, coma and refraction.
    cores = matched_filter(stack.star_template, stack.psf_sigma)
    wings += _CORE_ERROR * maximum_filter(cores, round(stack.psf_sigma))
    # No peak counts as lower than _WING_SIGMA, so only these cells can be masked.
    candidates = np.flatnonzero(_PERSISTENT_RATIO * wings > _WING_SIGMA)
    wings = wings.take(candidates)
    radius = _PERSISTENT_FRAMES // 2

    def measure(frame: Array) -> tuple[Array, Array]:
        response = fill_nan(significance(frame, stack.psf_sigma))
        peaks = maximum_filter(np.abs(response), round(2 * stack.psf_sigma))
        return response.take(candidates), np.maximum(peaks.take(candidates), _WING_SIGMA)

    def mask(measured: Mapping[int, tuple[Array, Array]], number: int) -> None:
        response, peaks = measured[number]
        # Near a star, one frame of poor seeing is enough. Further out the residual must persist, as no target does.
        near = np.flatnonzero(peaks < _PERSISTENT_RATIO * wings)
        around = np.array([measured[other][0][near] for other in measured if abs(other - number) <= radius])
        is_residual = (np.abs(response) > _WING_SIGMA) & (peaks < wings)
        is_residual[near] |= np.abs(quantile(around.T, 0.5)) * math.sqrt(len(around)) > _PERSISTENT_SIGMA
        frame = stack.frames[number]
        set_nan(frame, dilate(mask_of(candidates[is_residual], frame.shape)))

    with movers_hidden(stack):
        update_in_window(stack.frames, measure, radius, mask)


def _psf_matched(template: Array, frame: Array, on_stars: Array, noise: float, psf_sigma: float) -> Array:
    """Return K * T (rows, columns), the template with the seeing and transparency of `frame`."""
    # A halo that brightens would otherwise be taken for stars that do.
    sky = local_mean(set_nan(frame.copy(), on_stars), _SKY_PSF_SIGMAS * psf_sigma)
    cells = np.flatnonzero(on_stars & ~np.isnan(frame))
    cells = cells[:: 1 + len(cells) // _MAX_FITTED_CELLS]
    kernel = _fit_kernel(cells, frame.take(cells) - sky.take(cells), template, noise)
    return correlate(template, kernel, "constant")


def _dilate_disc(mask: Array, radius: int) -> Array:
    """Return `mask` dilated by a disc, which is built as the union of a few rectangles."""
    half_widths = {int(math.sqrt((radius + 0.3) ** 2 - rows**2)): rows for rows in range(radius + 1)}
    return np.asarray(np.any([maximum_filter(mask, (rows, columns)) for columns, rows in half_widths.items()], axis=0))


def _wing_model(star_template: Array, is_unmasked: Array, psf_sigma: float) -> Array:
    """Return the matched-filter response (rows, columns) to the stars' scattered light, in noise sigmas.

    The template is convolved with a Moffat profile for poor seeing, (1 + r^2 / (2 psf_sigma)^2)^-2, and scaled to the
    starlight just outside the masks.
    """
    radius = round(_WING_PSF_SIGMAS * psf_sigma)
    rows, columns = np.ogrid[-radius : radius + 1, -radius : radius + 1]
    profile = (1 + (rows**2 + columns**2) / (2 * psf_sigma) ** 2) ** -2.0
    scattered = _fft_convolve(star_template.clip(min=0), profile / profile.sum())
    outside_masks = is_unmasked & (scattered > _WING_SIGMA)
    strength = star_template[outside_masks].sum() / scattered[outside_masks].sum() if outside_masks.any() else 1.0
    return matched_filter(scattered * np.clip(strength, *_WING_STRENGTHS), psf_sigma)


def _fft_convolve(image: Array, profile: Array) -> Array:
    """Return what `scipy.signal.fftconvolve` gives in mode "same", without the time that it takes to import."""
    radius = len(profile) // 2
    size = [fft.next_fast_len(length + 2 * radius, real=True) for length in image.shape]
    whole = fft.irfft2(fft.rfft2(image, size) * fft.rfft2(profile.astype(image.dtype), size), size)
    return np.asarray(whole[radius:, radius:][: image.shape[0], : image.shape[1]])


def _extract_stars(template: Array, psf_sigma: float, frame_noise: float) -> tuple[Array, Array]:
    """Return the sky-subtracted point sources of `template`, and a mask of their footprint, both (rows, columns).

    Halos, gradients and the detector's fixed pattern are left out, because they do not move with the stars.
    """
    template = template - mesh_background(template, _SKY_TILE)
    valid = fill_nan(template)
    cores = min_curvature(valid, 1.3 * psf_sigma) > _STAR_SIGMA
    # In a crowded field, confusion raises the noise, and a star between two others is not round.
    cores |= ndimage.white_tophat(valid, 2 * round(2 * psf_sigma) + 1) > _STAR_SIGMA * frame_noise
    footprint = dilate(cores, round(2 * psf_sigma))
    # Wings are measured from the sky close by, or a halo would pass for the wings of the stars in it.
    above = valid - local_mean(np.where(footprint, np.nan, template), _SKY_PSF_SIGMAS * psf_sigma)
    wings = ndimage.binary_dilation(cores, iterations=round(6 * psf_sigma), mask=above > 10 * cell_noise(template))
    footprint |= dilate(wings, 2)
    sky = local_mean(np.where(footprint, np.nan, template), _SKY_PSF_SIGMAS * psf_sigma)
    return np.where(footprint & ~np.isnan(template), valid - sky, 0), footprint


def _fit_kernel(cells: Array, values: Array, template: Array, noise: float) -> Array:
    """Return the kernel K (5, 5) that best maps `template` to the `values` at the flat indices `cells`.

    The fit is iteratively reweighted least squares with Cauchy weights.
    """
    side = 2 * _KERNEL_RADIUS + 1
    identity = np.zeros(side**2)
    identity[side**2 // 2] = 1
    if not len(cells) or not noise > 0:
        return identity.reshape(side, side)
    padded = np.pad(template, _KERNEL_RADIUS)
    corners = np.ravel_multi_index(np.unravel_index(cells, template.shape), padded.shape)
    offsets = np.add.outer(padded.shape[1] * np.arange(side), np.arange(side)).ravel()
    taps = padded.take(offsets[:, None] + corners) / np.float64(noise)
    design = np.vstack([taps, np.ones(len(cells))])  # the constant is the differential background B
    excess = values / noise - taps[side**2 // 2]
    variance = 1 + np.square(_MODEL_ERROR * np.max(taps, axis=0))
    change = np.zeros(len(design))
    weight = 1 / variance
    for _ in range(4):
        weighted = design * np.sqrt(weight)
        # The ridge keeps the kernel near the identity where the stars are too faint to say more.
        change = np.linalg.solve(weighted @ weighted.T + 10 * np.eye(len(change)), design @ (weight * excess))
        weight = 1 / (variance + np.square((excess - change @ design) / 2.5))
    return np.asarray((identity + change[:-1]).reshape(side, side))
