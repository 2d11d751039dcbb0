"""The cells around exact positions: their matched filter, and blanking them."""

import math

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import inline, kernel

REACH = 3.2  # PSF sigmas


@inline
def cell_at(index: int, size: int, period: int) -> int:
    """Return the cell that an index stands for, or -1 if it lies beyond an edge."""
    if period:
        return index % period
    return index if 0 <= index < size else -1


@inline
def fill_taps(position: float, sigma: float, taps: Array) -> int:
    """Write the Gaussian profile on the cells around a position, and return the first of those."""
    first = math.floor(position + 1 - taps.size / 2)
    if sigma == 0:
        taps[0] = 1
        return first
    for tap in range(taps.size):
        taps[tap] = math.exp(max(-0.5 * ((first + tap - position) / sigma) ** 2, -30))
    return first


@inline
def tap_count(sigma: float) -> int:
    """Return the number of cells that hold a PSF. A sigma of 0 marks an axis of one cell."""
    return max(math.ceil(2 * REACH * sigma), 2) if sigma else 1


@kernel
def sample(values: Array, positions: Array, sigmas: Array, periods: Array, sums: Array) -> None:
    """Fill `sums` (m, n, 6) with Σ h z, Σ h², and the two derivatives of each, at the positions (m, n, 2)."""
    _, height, width = values.shape
    down, across = np.empty(tap_count(sigmas[0])), np.empty(tap_count(sigmas[1]))
    row_rate = 1 / sigmas[0] ** 2 if sigmas[0] else 0.0
    column_rate = 1 / sigmas[1] ** 2 if sigmas[1] else 0.0
    for path in range(positions.shape[0]):
        for frame in range(positions.shape[1]):
            y, x = positions[path, frame, 0], positions[path, frame, 1]
            top, left = fill_taps(y, sigmas[0], down), fill_taps(x, sigmas[1], across)
            out = sums[path, frame]
            out[:] = 0
            for i in range(down.size):
                row = cell_at(top + i, height, periods[0])
                if row < 0:
                    continue
                psi = phi = psi_slope = phi_slope = 0.0
                for j in range(across.size):
                    column = cell_at(left + j, width, periods[1])
                    value = values[frame, row, column] if column >= 0 else np.nan
                    if value == value:
                        weighted, squared = across[j] * value, across[j] ** 2
                        psi += weighted
                        phi += squared
                        psi_slope += weighted * (left + j - x)
                        phi_slope += squared * (left + j - x)
                weight, slope = down[i], (top + i - y) * row_rate
                out[0] += weight * psi
                out[1] += weight**2 * phi
                out[2] += weight * psi * slope
                out[3] += weight * psi_slope * column_rate
                out[4] += 2 * weight**2 * phi * slope
                out[5] += 2 * weight**2 * phi_slope * column_rate


@kernel
def blank(values: Array, positions: Array, radii: Array, periods: Array) -> None:
    """Set to NaN the cells of each frame that lie in an ellipse about its position (n, 2)."""
    _, height, width = values.shape
    for frame in range(len(values)):
        y, x = positions[frame, 0], positions[frame, 1]
        for i in range(math.ceil(y - radii[0]), math.floor(y + radii[0]) + 1):
            for j in range(math.ceil(x - radii[1]), math.floor(x + radii[1]) + 1):
                row, column = cell_at(i, height, periods[0]), cell_at(j, width, periods[1])
                if row >= 0 and column >= 0 and ((i - y) / radii[0]) ** 2 + ((j - x) / radii[1]) ** 2 <= 1:
                    values[frame, row, column] = np.nan
