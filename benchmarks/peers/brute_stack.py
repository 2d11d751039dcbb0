"""Shift-and-stack by brute force, compiled: every frame is added along every path, at the nearest cell.

It sums ψ and φ as 32-bit floats, a row of a tile at a time, so that the loops are vectorised and stay in the cache.
"""

import math

import numba
import numpy as np
from scipy import ndimage

TILE = (8, 512)
CLIP = 4.0
LEAST_COVERAGE = 0.25


def velocity_grid(max_speed, psf_sigma, frames):
    """Return the velocities on one axis, two PSF sigmas over the batch apart."""
    step = 2 * psf_sigma / (frames - 1)
    reach = math.ceil(max_speed / step - 0.5)
    return step * np.arange(-reach, reach + 1)


def filtered(frames, psf_sigma, margin):
    """Return the clipped matched filter ψ and its variance φ, with a margin of zeros."""
    radius = math.ceil(3.2 * psf_sigma)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / psf_sigma) ** 2)
    padding = ((0, 0), (margin, margin), (margin, margin))
    psi, phi = np.pad(np.nan_to_num(frames), padding), np.pad(np.float32(~np.isnan(frames)), padding)
    for axis in (1, 2):
        psi, phi = ndimage.correlate1d(psi, taps, axis), ndimage.correlate1d(phi, taps**2, axis)
    return psi.clip(-CLIP * np.sqrt(phi), CLIP * np.sqrt(phi)), phi


@numba.njit(fastmath=True, _nrt=False, cache=True)
def sum_shifted(planes, y, x, down, across, out):
    """Fill `out` with the sum of the shifted rows, four frames at a time to save on stores."""
    out[:] = 0
    whole = len(planes) - len(planes) % 4
    for k in range(0, whole, 4):
        a, b = planes[k, y + down[k], x + across[k] :], planes[k + 1, y + down[k + 1], x + across[k + 1] :]
        c, d = planes[k + 2, y + down[k + 2], x + across[k + 2] :], planes[k + 3, y + down[k + 3], x + across[k + 3] :]
        for i in range(out.size):
            out[i] += a[i] + b[i] + c[i] + d[i]
    for k in range(whole, len(planes)):
        a = planes[k, y + down[k], x + across[k] :]
        for i in range(out.size):
            out[i] += a[i]


@numba.njit(fastmath=True, error_model="numpy", cache=True)
def search(psi, phi, margin, shifts, least_phi, best, chosen):
    """Fill `best` (rows, columns) with the highest signed square of the score, and `chosen` with its velocity."""
    sums, variances = np.empty(TILE[1], np.float32), np.empty(TILE[1], np.float32)
    height, width = best.shape
    for top in range(0, height, TILE[0]):
        for left in range(0, width, TILE[1]):
            length = min(TILE[1], width - left)
            for down in range(len(shifts)):
                for row in range(top, min(top + TILE[0], height)):
                    tops, numbers = best[row, left:], chosen[row, left:]
                    for across in range(len(shifts)):
                        y, x = margin + row, margin + left
                        sum_shifted(psi, y, x, shifts[down], shifts[across], sums[:length])
                        sum_shifted(phi, y, x, shifts[down], shifts[across], variances[:length])
                        for i in range(length):
                            square = sums[i] * abs(sums[i]) / max(variances[i], least_phi)
                            numbers[i] = down * len(shifts) + across if square > tops[i] else numbers[i]
                            tops[i] = max(square, tops[i])


def prepared(frames, psf_sigma, max_speed):
    """Return the grid's velocities, and the arguments of `search` before its outputs."""
    velocities = velocity_grid(max_speed, psf_sigma, len(frames))
    shifts = np.rint(np.outer(velocities, np.arange(len(frames)) - (len(frames) - 1) / 2)).astype(np.int64)
    margin = int(shifts.max()) + math.ceil(3.2 * psf_sigma)
    least_phi = np.float32(LEAST_COVERAGE * len(frames) * math.pi * psf_sigma**2)
    return velocities, (*filtered(frames, psf_sigma, margin), margin, shifts, least_phi)


def scores(frames, psf_sigma, max_speed):
    """Return the best score at each position of the middle time, and its vy and vx, each as (rows, columns)."""
    velocities, arguments = prepared(frames, psf_sigma, max_speed)
    best, chosen = np.zeros(frames.shape[1:], np.float32), np.zeros(frames.shape[1:], np.int32)
    search(*arguments, best, chosen)
    return np.sqrt(best), *velocities[np.array(np.divmod(chosen, velocities.size))]
