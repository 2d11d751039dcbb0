"""The cleaning step against wide patterns that wax and wane, such as the rim of a reflection or fringes."""

import numpy as np
from scipy.sparse.linalg import svds

from tbdrun.arrays import Array
from tbdrun.recordings.cleaning.masks import grow, long_regions
from tbdrun.recordings.cleaning.robust import patch_sums
from tbdrun.recordings.cleaning.stack import Stack
from tbdrun.recordings.cleaning.threads import each
from tbdrun.recordings.cleaning.windows import is_large

_GLOW_MODES = 3
_GLOW_SIGMA = 3.0
_GLOW_BLURS = 12
_SPOT_SIGMA = 6.0
_SPOT_BLURS = 16
_BLOCK_VALUES = 2**20


def glows(stack: Stack) -> None:
    """The leading singular vectors give the ways in which many cells change together.

    Each is subtracted only from regions much longer than a target, since a slow target is such a change too.
    """
    frames = stack.frames
    noise = stack.typical_noise()
    spot_bits = np.array(each(lambda frame: np.packbits(_spots(frame, stack.blur, noise)), frames))
    courses = _courses(frames, spot_bits, stack.blur, noise)
    if courses is None:
        return
    cells = frames.reshape(len(frames), -1)
    step = 8 * (1 + _BLOCK_VALUES // (8 * len(frames)))  # whole bytes of `spot_bits`

    def project(start: int) -> Array:
        return np.asarray(courses.T @ _diffuse(cells[:, start : start + step], spot_bits[:, start // 8 :], noise))

    patterns = np.hstack(each(project, range(0, cells.shape[1], step))).reshape(-1, *frames.shape[1:])
    for pattern in patterns:
        strength = patch_sums(pattern, stack.blur) / noise
        bright, dark = (long_regions(sign * strength > _GLOW_SIGMA, _GLOW_BLURS * stack.blur) for sign in (1, -1))
        pattern *= grow(bright | dark, 2)

    def subtract(number: int) -> None:
        frames[number] -= np.tensordot(courses[number], patterns, 1)

    each(subtract, range(len(frames)))


def _courses(frames: Array, spot_bits: Array, blur: float, noise: float) -> Array | None:
    """The strength of each pattern in each frame, as (frame, pattern); None if there is nothing to go by."""
    # Patch sums are smooth, so every other one tells as much as all.
    thinned = (slice(None, None, 2 if is_large(frames.shape[1:]) else 1),) * (frames.ndim - 1)
    sums = np.empty((len(frames), frames[0][thinned].size), frames.dtype)
    limit = _SPOT_SIGMA * noise

    def measure(number: int) -> None:
        diffuse = _diffuse(frames[number].ravel(), spot_bits[number], noise).reshape(frames.shape[1:])
        sums[number] = patch_sums(diffuse, blur)[thinned].clip(-limit, limit).ravel()

    each(measure, range(len(frames)))
    if not sums.any() or sums.shape[1] <= _GLOW_MODES:
        return None
    courses, _, _ = svds(sums, _GLOW_MODES, v0=np.random.default_rng(0).random(min(sums.shape)), tol=1e-3)
    return np.asarray(courses)


def _spots(frame: Array, blur: float, noise: float) -> Array:
    """A bright target would set the patterns, and subtracting them would ripple all along its path."""
    sums = patch_sums(frame, blur)
    sums /= noise
    spots = (sums > _SPOT_SIGMA) & ~long_regions(sums > _GLOW_SIGMA, _SPOT_BLURS * blur)
    return grow(spots, round(2 * blur))


def _diffuse(cells: Array, spot_bits: Array, noise: float) -> Array:
    """Flattened cells, bounded, and with 0 for spots and NaN."""
    on_spots = np.unpackbits(spot_bits, axis=-1, count=cells.shape[-1]).view(bool)
    bounded = cells.clip(-_SPOT_SIGMA * noise, _SPOT_SIGMA * noise)
    np.copyto(bounded, 0, where=on_spots | np.isnan(bounded))
    return bounded
