"""The matched filter of a tile's frames on the grid, clipped and packed into integers."""

import math

import numpy as np

from tbdrun.arrays import Array
from tbdrun.filters.stack.kernels.sampling import cell_at, fill_taps, tap_count
from tbdrun.numerics.jit import subroutine, threaded_kernel
from tbdrun.numerics.simd import WIDTH, full, rint, sqrt, to_int, where
from tbdrun.numerics.simd_memory import get, load, put
from tbdrun.numerics.special import bounded

PHI_BITS = 16  # the low half of a sum; `tree.Scoring` describes both


@threaded_kernel
def fill(
    values: Array,
    origins: Array,
    sigmas: Array,
    oversampling: Array,
    periods: Array,
    clip: float,
    scales: Array,
    planes: Array,
) -> None:
    """Fill each frame's plane, from its `origins` (n, 2) on the grid, with its ψ and φ.

    `scales` (n, 3) are the factors of ψ and of φ in the high half, and of φ in the low one.
    """
    factor = oversampling[1]
    down = np.empty(tap_count(sigmas[0]), np.float32)
    across = np.empty((factor, tap_count(sigmas[1])), np.float32)
    firsts = np.empty(factor, np.int64)
    count = math.ceil(planes.shape[2] / factor)
    lines = np.empty((2, count + across.shape[1] + 2 * WIDTH), np.float32)
    packed = np.empty(count + WIDTH, np.int32)
    for frame in range(len(values)):
        for phase in range(factor):
            firsts[phase] = fill_taps((origins[frame, 1] + phase) / factor, sigmas[1], across[phase])
        top = 0
        for row in range(planes.shape[1]):
            is_new_phase = row == 0 or oversampling[0] > 1
            top = fill_taps((origins[frame, 0] + row) / oversampling[0], sigmas[0], down) if is_new_phase else top + 1
            out = planes[frame, row]
            if not _sum_rows(values[frame], top, firsts[0], down, periods, lines):
                out[:] = 0
                continue
            for phase in range(factor):
                _sum_columns(lines, firsts[phase] - firsts[0], across[phase], count, clip, scales[frame], packed)
                for column in range((out.size - phase + factor - 1) // factor):
                    out[phase + factor * column] = packed[column]


@subroutine
def _sum_rows(image: Array, top: int, left: int, taps: Array, periods: Array, lines: Array) -> bool:
    """Fill `lines` with Σ h z and Σ h² down the rows from (`top`, `left`) on. Return if any cell is in the frame."""
    height, width = image.shape
    length = lines.shape[1] - WIDTH
    if (not periods[0] and not -taps.size < top < height) or (not periods[1] and not -length < left < width):
        return False
    lines[:] = 0
    start = 0 if periods[1] else max(-left, 0)
    while start < length:
        column = cell_at(left + start, width, periods[1])
        if column < 0:
            break
        psi = phi = full(np.float32(0))
        for tap in range(taps.size):
            row = cell_at(top + tap, height, periods[0])
            if row >= 0:
                cells = load(image, (row, column), np.float32(np.nan))
                psi += where(cells == cells, cells * taps[tap], 0.0)
                phi += where(cells == cells, full(taps[tap] * taps[tap]), 0.0)
        put(lines, (0, start), psi)
        put(lines, (1, start), phi)
        start += min(WIDTH, width - column)
    return True


@subroutine
def _sum_columns(lines: Array, first: int, taps: Array, count: int, clip: float, scales: Array, packed: Array) -> None:
    psi_scale, slope, phi_scale = np.float32(scales[0]), np.float32(scales[1]), np.float32(scales[2])
    for start in range(0, count, WIDTH):
        psi = phi = full(np.float32(0))
        for tap in range(taps.size):
            psi += get(lines, (0, first + start + tap)) * taps[tap]
            phi += get(lines, (1, first + start + tap)) * (taps[tap] * taps[tap])
        psi = bounded(psi, sqrt(phi) * np.float32(clip))
        put(packed, start, (to_int(rint(psi * psi_scale + phi * slope)) << PHI_BITS) + to_int(rint(phi * phi_scale)))
