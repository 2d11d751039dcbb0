"""Cleaning steps that subtract or mask the background and static clutter, and one that forms the analytic signal."""

import math

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.threads import thread_map
from tbdrun.recordings.cleaning.masks import dilate
from tbdrun.recordings.cleaning.protection import disc_cells, mover_cells, movers_hidden
from tbdrun.recordings.cleaning.robust import local_mean, median, mesh_background, robust_sigma, temporal_quantile
from tbdrun.recordings.cleaning.sky.catalogue import find_sources
from tbdrun.recordings.cleaning.stack import Stack
from tbdrun.recordings.cleaning.windows import fill_nan, set_nan

_HIGH_PASS_PSF_SIGMAS = 4
_HIGH_PASS_SIGMA = 2.5
_BROAD_PSF_SIGMAS = 8
_FOLLOWED_SNR = 8.0
_FOLLOWED_PSF_SIGMAS = 3  # of drift, beyond which no star stays in a median
_BLOCK_VALUES = 2**20


def analytic_signal(stack: Stack) -> None:
    """Step `analytic`: replace real radio-frequency samples x by the analytic signal x + i H(x).

    H is the Hilbert transform along the last axis. The magnitude is an echo's envelope, free of the carrier's ripple.
    """
    from scipy.signal import hilbert  # slow to import

    real = stack.frames
    stack.frames = np.empty(real.shape, np.complex64)
    step = 1 + _BLOCK_VALUES // real[0].size
    for start in range(0, len(real), step):
        block = real[start : start + step]
        stack.frames[start : start + step] = set_nan(hilbert(fill_nan(block), axis=-1), np.isnan(block))


def subtract_frame_median(stack: Stack) -> None:
    """Step `level`, offset removal: subtract each frame's median, separately for the real and imaginary parts."""

    def subtract(frame: Array) -> None:
        frame -= median(frame.real) + 1j * median(frame.imag) if np.iscomplexobj(frame) else median(frame)

    thread_map(subtract, stack.frames)


def subtract_mesh_background(stack: Stack) -> None:
    """Step `background`: subtract from each frame a smooth background, interpolated between the medians of tiles."""

    def subtract(frame: Array) -> None:
        frame -= mesh_background(frame, stack.spec.background_cells)

    thread_map(subtract, stack.frames)


def high_pass(stack: Stack) -> None:
    """Step `haze`, a spatial high-pass filter: subtract a Gaussian local mean that is a few times wider than the PSF.

    The mean m is taken of the sigma-clipped frame, and is shrunk to m max(0, 1 - t^2 / m^2) (the non-negative garrote),
    where t is 2.5 standard errors of m. The step matters because the matched filter integrates even a faint background.
    """
    width = _HIGH_PASS_PSF_SIGMAS * stack.psf_sigma

    def subtract(number: int) -> None:
        frame = stack.frames[number]
        noise = robust_sigma(frame)
        frame -= median(frame)
        clipped = np.clip(frame, -_HIGH_PASS_SIGMA * noise, _HIGH_PASS_SIGMA * noise)
        clipped.flat[mover_cells(stack, number)] = np.nan
        mean = local_mean(clipped, width)
        # A mean that noise or a faint target could give is not subtracted, so that clear frames lose no signal.
        threshold = _HIGH_PASS_SIGMA * noise / (2 * math.sqrt(math.pi) * width) ** (frame.ndim / 2)
        frame -= mean * (1 - threshold**2 / np.square(mean).clip(threshold**2, np.inf))

    thread_map(subtract, range(len(stack.frames)))


def subtract_temporal_median(stack: Stack) -> None:
    """Step `static`, static clutter removal: subtract each cell's median over the training frames."""
    stack.static_scene = _static_scene(stack)
    stack.frames -= stack.static_scene
    if stack.field and stack.is_registered and stack.is_scaled:
        stack.frames -= _broad_mean(stack, stack.field.sensitivities)


def _broad_mean(stack: Stack, weights: Array) -> Array:
    """Return the wide structure (rows, columns) of the frames' weighted mean.

    A glow in a minority of the frames leaves the median at 0, yet it adds up along a slow path.
    """
    total = np.zeros(stack.frames.shape[1:], np.float32)
    with movers_hidden(stack):
        for frame, weight in zip(stack.frames[stack.training], weights[stack.training], strict=True):
            total += np.float32(weight) * fill_nan(frame.clip(-_HIGH_PASS_SIGMA, _HIGH_PASS_SIGMA))
    return local_mean(total / np.float32(weights[stack.training].sum()), _BROAD_PSF_SIGMAS * stack.psf_sigma)


def _static_scene(stack: Stack) -> Array:
    """Return the temporal median (*cells), interpolated under a mover that never leaves its cells."""
    with movers_hidden(stack):
        scene = temporal_quantile(stack.frames[stack.training])
    if stack.field and not stack.is_registered:
        scene.flat[_followed_cells(stack, scene)] = np.nan
    is_hole = np.isnan(scene)
    return np.where(is_hole, local_mean(scene, 3 * stack.psf_sigma), scene) if stack.field and is_hole.any() else scene


def _followed_cells(stack: Stack, scene: Array) -> Array:
    """Return the flat indices of what is star-like and stands still on the detector while the stars drift.

    It may be a faint object that the mount follows, and so is not taken for a part of the fixed pattern.
    """
    assert stack.field
    sources = find_sources(scene, stack.psf_sigma)
    is_star_like = (sources.snrs > _FOLLOWED_SNR) & (np.abs(sources.widths / stack.psf_sigma - 1) < 0.3)
    on_sky = stack.field.pointing.on_sky(sources.positions[is_star_like, None])
    spreads = np.median(np.abs(on_sky - on_sky.mean(axis=1, keepdims=True)), axis=1)
    followed = sources.positions[is_star_like][spreads > _FOLLOWED_PSF_SIGMAS * stack.psf_sigma]
    return disc_cells(scene.shape, followed, np.full(followed.size, 3 * stack.psf_sigma))


def subtract_fixed_pattern(stack: Stack) -> None:
    """Step `flat`, fixed-pattern removal: subtract the temporal median, and then a fitted multiple of its fine detail.

    The multiple is a sigma-clipped least-squares fit to each frame. It follows a pattern whose strength varies, as that
    of uneven pixel gains (the flat field) does under a changing sky.
    """
    subtract_temporal_median(stack)
    assert stack.static_scene is not None
    fine = stack.static_scene - mesh_background(stack.static_scene, stack.spec.background_cells)
    # Dust shadows scale with the sky. Hot pixels and stars do not, and would dominate the fit.
    pattern = np.where(fine < 4 * robust_sigma(fine), fine, 0)

    def subtract(frame: Array) -> None:
        residual = frame - mesh_background(frame, stack.spec.background_cells)
        used = pattern * (np.abs(residual) < 5 * robust_sigma(residual))
        if energy := _dot(used, used):
            frame -= _dot(fill_nan(residual), used) / energy * pattern

    thread_map(subtract, stack.frames)


def _dot(first: Array, second: Array) -> float:
    """Return the inner product of two frames, summed row by row so that single precision is enough."""
    return float(np.vecdot(first, second).sum(dtype=np.float64))


def mask_static_sources(stack: Stack) -> None:
    """Step `mask_sources`: mask static sources above `source_sigma`, whose fluctuations far exceed the noise."""
    scene = temporal_quantile(stack.frames[stack.training]) if stack.static_scene is None else stack.static_scene
    if stack.is_signed:
        scene = scene - mesh_background(scene, stack.spec.background_cells)
    set_nan(stack.frames, dilate(np.abs(scene) > stack.spec.source_sigma * stack.median_noise()))
