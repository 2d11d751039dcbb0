"""Cleaning steps that take away what does not move."""

import numpy as np
from scipy import signal

from tbdrun.recordings.robust import deviation, grow, median, over_time, smooth_background
from tbdrun.recordings.stack import Stack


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


def static(stack: Stack) -> None:
    stack.sources = over_time(stack.frames[stack.learn])
    stack.frames -= stack.sources


def flat(stack: Stack) -> None:
    """`static` for a pattern whose strength varies, as uneven pixel gains do under a changing sky."""
    static(stack)
    assert stack.sources is not None
    pattern = np.nan_to_num(stack.sources - median(stack.sources))
    # Hot pixels and stars do not follow the sky, and would outweigh all that does.
    ordinary = np.abs(pattern) < 4 * deviation(stack.sources)
    for frame in stack.frames:
        used = ordinary & (np.abs(frame) < 5 * deviation(frame))
        if energy := np.square(pattern[used], dtype=np.float64).sum():
            frame -= np.dot(frame[used].astype(np.float64), pattern[used]) / energy * pattern * ordinary


def mask_sources(stack: Stack) -> None:
    """Mask bright static sources, whose flicker is far above the noise."""
    scene = over_time(stack.frames[stack.learn]) if stack.sources is None else stack.sources
    if stack.is_signed:
        scene = scene - smooth_background(scene, stack.spec.background_cells)
    stack.frames[:, grow(np.abs(scene) > stack.spec.source_sigma * stack.typical_noise())] = np.nan
