"""Low-rank background subtraction (PCA), for extended patterns of varying strength such as fringes and reflections.

Let X (frames, cells) be the frames, clipped and with point sources set to 0. Then

    U = the 3 leading left singular vectors of the matched-filtered X    temporal modes, (frames, 3)
    V = U' X                                                             spatial modes, (3, cells)
    frames -= U (M V)

where M masks each spatial mode, element by element, to its significant regions that are much longer than the PSF.
Without M a slow target, which is of low rank too, would be subtracted.
"""

import numpy as np
from scipy.sparse.linalg import svds

from tbdrun.arrays import Array
from tbdrun.numerics.threads import thread_map
from tbdrun.recordings.cleaning.masks import dilate, long_components
from tbdrun.recordings.cleaning.robust import matched_filter
from tbdrun.recordings.cleaning.stack import Stack
from tbdrun.recordings.cleaning.windows import is_large

_RANK = 3
_EXTENDED_SIGMA = 3.0
_EXTENDED_PSF_SIGMAS = 12
_SOURCE_SIGMA = 6.0
_SOURCE_PSF_SIGMAS = 16
_BLOCK_VALUES = 2**20


def subtract_low_rank_background(stack: Stack) -> None:
    """Step `glows`: subtract the extended parts of the frames' leading principal components."""
    frames = stack.frames
    noise = stack.median_noise()
    source_bits = np.array(thread_map(lambda frame: np.packbits(_point_sources(frame, stack.psf_sigma, noise)), frames))
    temporal_modes = _temporal_modes(frames, source_bits, stack.psf_sigma, noise)
    if temporal_modes is None:
        return
    cells = frames.reshape(len(frames), -1)
    step = 8 * (1 + _BLOCK_VALUES // (8 * len(frames)))  # whole bytes of `source_bits`

    def project(start: int) -> Array:
        diffuse = _diffuse(cells[:, start : start + step], source_bits[:, start // 8 :], noise)
        return np.asarray(temporal_modes.T @ diffuse)

    spatial_modes = np.hstack(thread_map(project, range(0, cells.shape[1], step))).reshape(-1, *frames.shape[1:])
    min_length = _EXTENDED_PSF_SIGMAS * stack.psf_sigma
    for mode in spatial_modes:
        snr = matched_filter(mode, stack.psf_sigma) / noise
        bright, dark = (long_components(sign * snr > _EXTENDED_SIGMA, min_length) for sign in (1, -1))
        mode *= dilate(bright | dark, 2)

    def subtract(number: int) -> None:
        frames[number] -= np.tensordot(temporal_modes[number], spatial_modes, 1)

    thread_map(subtract, range(len(frames)))


def _temporal_modes(frames: Array, source_bits: Array, psf_sigma: float, noise: float) -> Array | None:
    """Return the leading left singular vectors U as (frames, modes), or None if there is too little data."""
    # The matched-filter response is smooth, so every other cell of a large image is enough.
    subsampled = (slice(None, None, 2 if is_large(frames.shape[1:]) else 1),) * (frames.ndim - 1)
    response = np.empty((len(frames), frames[0][subsampled].size), frames.dtype)
    limit = _SOURCE_SIGMA * noise

    def measure(number: int) -> None:
        diffuse = _diffuse(frames[number].ravel(), source_bits[number], noise).reshape(frames.shape[1:])
        response[number] = matched_filter(diffuse, psf_sigma)[subsampled].clip(-limit, limit).ravel()

    thread_map(measure, range(len(frames)))
    if not response.any() or response.shape[1] <= _RANK:
        return None
    temporal_modes, _, _ = svds(response, _RANK, v0=np.random.default_rng(0).random(min(response.shape)), tol=1e-3)
    return np.asarray(temporal_modes)


def _point_sources(frame: Array, psf_sigma: float, noise: float) -> Array:
    """Return a mask (*cells) of bright compact sources, which would dominate the modes and leave ripples behind."""
    response = matched_filter(frame, psf_sigma)
    response /= noise
    is_extended = long_components(response > _EXTENDED_SIGMA, _SOURCE_PSF_SIGMAS * psf_sigma)
    return dilate((response > _SOURCE_SIGMA) & ~is_extended, round(2 * psf_sigma))


def _diffuse(cells: Array, source_bits: Array, noise: float) -> Array:
    """Return the flattened `cells` (..., cells) clipped, with 0 for NaN and for the bit-packed source mask."""
    on_sources = np.unpackbits(source_bits, axis=-1, count=cells.shape[-1]).view(bool)
    clipped = cells.clip(-_SOURCE_SIGMA * noise, _SOURCE_SIGMA * noise)
    np.copyto(clipped, 0, where=on_sources | np.isnan(clipped))
    return clipped
