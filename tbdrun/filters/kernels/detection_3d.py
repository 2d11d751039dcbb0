"""The functions of `detection`, for frames of three axes."""

from itertools import product

import numpy as np

from tbdrun.arrays import COLUMN, LAYER, ROW, Array
from tbdrun.filters.kernels.detection import order_statistic
from tbdrun.numerics.jit import inline, kernel


@inline
def _around(index: int, reach: int, size: int) -> range:
    return range(max(index - reach, 0), min(index + reach + 1, size))


@inline
def _is_peak(values: Array, row: int, column: int, layer: int) -> bool:
    own = values[row, column, layer]
    is_earlier = True
    for i in _around(row, 1, values.shape[ROW]):
        for j in _around(column, 1, values.shape[COLUMN]):
            for k in _around(layer, 1, values.shape[LAYER]):
                is_earlier &= i != row or j != column or k != layer
                if values[i, j, k] > own or (is_earlier and values[i, j, k] == own):
                    return False
    return bool(own == own)


@kernel
def local_maxima(values: Array) -> Array:
    """Return the cells (3, n) that no neighbour exceeds. Of equal neighbours the first counts."""
    found = np.empty((values.ndim, values.size), np.int64)
    count = 0
    for row, column, layer in np.ndindex(values.shape):
        found[ROW, count] = row
        found[COLUMN, count] = column
        found[LAYER, count] = layer
        count += _is_peak(values, row, column, layer)
    return found[:, :count].copy()


def reference_means(power: Array, cells: Array, guard: Array, reach: Array) -> tuple[Array, Array]:
    """Return the mean (n,) and the number (n,) of the reference cells of `cells` (3, n), from summed-area tables."""
    totals = np.zeros((2, *np.add(power.shape, 1)))  # of the power and of the known cells, up to each corner
    known = ~np.isnan(power)
    totals[:, 1:, 1:, 1:] = np.where(known, power, 0), known
    for axis in range(1, totals.ndim):
        totals.cumsum(axis, out=totals)
    reference = np.zeros((2, cells.shape[1]))
    for half, sign in ((reach[:, None], 1), (guard[:, None], -1)):
        ends = np.clip([cells + half + 1, cells - half], 0, np.array(power.shape)[:, None])
        for corner in product(range(2), repeat=power.ndim):
            reference += sign * (-1) ** sum(corner) * totals[:, *ends[corner, range(power.ndim)]]
    sums, sizes = reference
    return sums / np.maximum(sizes, 1), sizes.astype(np.int64)


@kernel
def reference_quantiles(power: Array, cells: Array, guard: Array, reach: Array, rank: float) -> tuple[Array, Array]:
    """Return the same as `reference_means`, with the ceil(rank x number)-th smallest in place of the mean."""
    reference = np.empty(power.size + 1, np.float32)
    levels = np.zeros(cells.shape[1])
    sizes = np.zeros(cells.shape[1], np.int64)
    for peak in range(cells.shape[1]):
        row, column, layer = cells[:, peak]
        size = 0
        for i in _around(row, reach[ROW], power.shape[ROW]):
            for j in _around(column, reach[COLUMN], power.shape[COLUMN]):
                for k in _around(layer, reach[LAYER], power.shape[LAYER]):
                    reference[size] = power[i, j, k]
                    outside = (abs(i - row) > guard[ROW]) | (abs(j - column) > guard[COLUMN])
                    outside |= abs(k - layer) > guard[LAYER]
                    size += outside & (power[i, j, k] == power[i, j, k])
        sizes[peak] = size
        levels[peak] = order_statistic(reference, size, int(np.ceil(rank * size)))
    return levels, sizes
