"""Cleaning steps that take away what does not move."""

import math

import numpy as np

from tbdrun.arrays import Array
from tbdrun.recordings.cleaning.masks import grow
from tbdrun.recordings.cleaning.robust import deviation, local_mean, median, over_time, smooth_background
from tbdrun.recordings.cleaning.stack import Stack
from tbdrun.recordings.cleaning.threads import each
from tbdrun.recordings.cleaning.windows import blank, filled

_HAZE_BLURS = 4
_HAZE_SIGMA = 2.5
_BLOCK_VALUES = 2**20


def analytic(stack: Stack) -> None:
    """Make real radio-frequency samples complex, so that an echo has an envelope without ripples."""
    from scipy.signal import hilbert  # slow to import

    real = stack.frames
    stack.frames = np.empty(real.shape, np.complex64)
    step = 1 + _BLOCK_VALUES // real[0].size
    for start in range(0, len(real), step):
        block = real[start : start + step]
        stack.frames[start : start + step] = blank(hilbert(filled(block), axis=-1), np.isnan(block))
    stack.is_scaled = False


def level(stack: Stack) -> None:
    def subtract(frame: Array) -> None:
        frame -= median(frame.real) + 1j * median(frame.imag) if np.iscomplexobj(frame) else median(frame)

    each(subtract, stack.frames)


def background(stack: Stack) -> None:
    def subtract(frame: Array) -> None:
        frame -= smooth_background(frame, stack.spec.background_cells)

    each(subtract, stack.frames)


def haze(stack: Stack) -> None:
    """Subtract what is a few times wider than a target. Over a target's area even a faint haze adds up."""
    width = _HAZE_BLURS * stack.blur

    def subtract(frame: Array) -> None:
        noise = deviation(frame)
        frame -= median(frame)
        mean = local_mean(np.clip(frame, -_HAZE_SIGMA * noise, _HAZE_SIGMA * noise), width)
        # A mean that noise or a faint target could give is left alone, so that clear frames lose no signal.
        chance = _HAZE_SIGMA * noise / (2 * math.sqrt(math.pi) * width) ** (frame.ndim / 2)
        frame -= mean * (1 - chance**2 / np.square(mean).clip(chance**2, np.inf))

    each(subtract, stack.frames)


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

    def subtract(frame: Array) -> None:
        rest = frame - smooth_background(frame, stack.spec.background_cells)
        used = pattern * (np.abs(rest) < 5 * deviation(rest))
        if energy := _dot(used, used):
            frame -= _dot(filled(rest), used) / energy * pattern

    each(subtract, stack.frames)


def _dot(first: Array, second: Array) -> float:
    """Row by row, so that single precision is enough."""
    return float(np.vecdot(first, second).sum(dtype=np.float64))


def mask_sources(stack: Stack) -> None:
    """Mask bright static sources, whose flicker is far above the noise."""
    scene = over_time(stack.frames[stack.learn]) if stack.sources is None else stack.sources
    if stack.is_signed:
        scene = scene - smooth_background(scene, stack.spec.background_cells)
    blank(stack.frames, grow(np.abs(scene) > stack.spec.source_sigma * stack.typical_noise()))
