"""Cleaning steps that take away what does not move."""

import math

import numpy as np
from scipy import signal
from scipy.sparse.linalg import svds

from tbdrun.arrays import Array
from tbdrun.recordings.cleaning.robust import (
    deviation,
    grow,
    local_mean,
    long_regions,
    median,
    over_time,
    patch_sums,
    smooth_background,
)
from tbdrun.recordings.cleaning.stack import Stack

_GLOW_MODES = 3
_GLOW_SIGMA = 3.0
_GLOW_BLURS = 12
_HAZE_BLURS = 4
_HAZE_SIGMA = 2.5
_SPOT_SIGMA = 6.0
_SPOT_BLURS = 16


def analytic(stack: Stack) -> None:
    """Make real radio-frequency samples complex, so that an echo has an envelope without ripples."""
    missing = np.isnan(stack.frames)
    stack.frames = signal.hilbert(np.nan_to_num(stack.frames), axis=-1).astype(np.complex64, copy=False)
    stack.frames[missing] = np.nan
    stack.is_scaled = False


def level(stack: Stack) -> None:
    for frame in stack.frames:
        frame -= median(frame.real) + 1j * median(frame.imag) if np.iscomplexobj(frame) else median(frame)


def background(stack: Stack) -> None:
    for frame in stack.frames:
        frame -= smooth_background(frame, stack.spec.background_cells)


def haze(stack: Stack) -> None:
    """Subtract what is a few times wider than a target. Over a target's area even a faint haze adds up."""
    width = _HAZE_BLURS * stack.blur
    for frame in stack.frames:
        noise = deviation(frame)
        frame -= median(frame)
        mean = local_mean(np.clip(frame, -_HAZE_SIGMA * noise, _HAZE_SIGMA * noise), width)
        # A mean that noise or a faint target could give is left alone, so that clear frames lose no signal.
        chance = _HAZE_SIGMA * noise / (2 * math.sqrt(math.pi) * width) ** (frame.ndim / 2)
        frame -= mean * (1 - chance**2 / np.maximum(mean**2, chance**2))


def static(stack: Stack) -> None:
    stack.sources = over_time(stack.frames[stack.learn])
    stack.frames -= stack.sources


def flat(stack: Stack) -> None:
    """`static` for a pattern whose strength varies, as uneven pixel gains do under a changing sky."""
    static(stack)
    assert stack.sources is not None
    fine = stack.sources - smooth_background(stack.sources, stack.spec.background_cells)
    # Dust shadows follow the sky. Hot pixels and stars do not, and would outweigh all that does.
    pattern = np.where(fine < 4 * deviation(fine), fine, 0)
    for frame in stack.frames:
        rest = frame - smooth_background(frame, stack.spec.background_cells)
        used = np.abs(rest) < 5 * deviation(rest)
        if energy := np.square(pattern[used], dtype=np.float64).sum():
            frame -= np.dot(rest[used].astype(np.float64), pattern[used]) / energy * pattern


def glows(stack: Stack) -> None:
    """Subtract wide patterns that wax and wane, such as the rim of a reflection or fringes.

    The leading singular vectors give the ways in which many cells change together. Each is subtracted only
    from regions much longer than a target, since a slow target is such a change too.
    """
    frames = stack.frames
    noise = stack.typical_noise()
    diffuse = np.stack([_without_spots(frame, stack.blur, noise) for frame in frames])
    sums = np.stack([patch_sums(frame, stack.blur).ravel() for frame in diffuse])
    np.clip(sums, -_SPOT_SIGMA * noise, _SPOT_SIGMA * noise, out=sums)
    if not sums.any() or sums.shape[1] <= _GLOW_MODES:
        return
    courses, _, _ = svds(sums, _GLOW_MODES, v0=np.random.default_rng(0).random(min(sums.shape)), tol=1e-3)
    del sums
    for course in courses.T[::-1]:
        pattern = np.tensordot(course, diffuse, 1)
        strength = patch_sums(pattern, stack.blur) / noise
        bright, dark = (long_regions(sign * strength > _GLOW_SIGMA, _GLOW_BLURS * stack.blur) for sign in (1, -1))
        pattern *= grow(bright | dark, 2)
        for weight, frame in zip(course, frames, strict=True):
            frame -= weight * pattern


def _without_spots(frame: Array, blur: float, noise: float) -> Array:
    """A bright target would set the patterns, and subtracting them would ripple all along its path."""
    sums = patch_sums(frame, blur) / noise
    spots = (sums > _SPOT_SIGMA) & ~long_regions(sums > _GLOW_SIGMA, _SPOT_BLURS * blur)
    limit = _SPOT_SIGMA * noise
    return np.where(grow(spots, round(2 * blur)), 0, np.nan_to_num(frame).clip(-limit, limit))


def mask_sources(stack: Stack) -> None:
    """Mask bright static sources, whose flicker is far above the noise."""
    scene = over_time(stack.frames[stack.learn]) if stack.sources is None else stack.sources
    if stack.is_signed:
        scene = scene - smooth_background(scene, stack.spec.background_cells)
    stack.frames[:, grow(np.abs(scene) > stack.spec.source_sigma * stack.typical_noise())] = np.nan
