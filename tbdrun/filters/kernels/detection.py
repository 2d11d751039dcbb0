"""The loops of CFAR detection. Reference cells lie beyond `guard` and within `reach` (axes,), and are not NaN."""

import numpy as np

from tbdrun.arrays import COLUMN, ROW, Array
from tbdrun.numerics.jit import inline, kernel


@kernel
def local_maxima(values: Array) -> Array:
    """Return the cells (2, n) that no neighbour exceeds. Of equal neighbours the first counts."""
    rows, columns = values.shape
    padded = np.full((rows + 2, columns + 2), np.float32(-np.inf))
    for row in range(rows):
        for column in range(columns):
            value = values[row, column]
            padded[row + 1, column + 1] = value if value == value else -np.inf
    flags = np.empty(columns, np.bool_)
    found = np.empty((2, ((rows + 1) // 2) * ((columns + 1) // 2) + 1), np.int64)
    count = 0
    for row in range(rows):
        above = padded[row]
        here = padded[row + 1]
        below = padded[row + 2]
        for i in range(columns):
            before = max(above[i], above[i + 1], above[i + 2], here[i])
            flags[i] = (here[i + 1] > before) & (here[i + 1] >= max(here[i + 2], below[i], below[i + 1], below[i + 2]))
        for i in range(columns):
            found[ROW, count] = row
            found[COLUMN, count] = i
            count += flags[i]
    return found[:, :count].copy()


@kernel
def reference_means(power: Array, cells: Array, guard: Array, reach: Array) -> tuple[Array, Array]:
    """Return the mean (n,) and the number (n,) of the reference cells of `cells` (2, n), from summed-area tables."""
    rows, columns = power.shape
    sums = np.empty((rows + 1, columns + 1))  # np.zeros is compiled anew for each shape and type
    counts = np.empty((rows + 1, columns + 1), np.int64)
    for column in range(columns + 1):
        sums[0, column] = counts[0, column] = 0
    for row in range(rows):
        running = sums[row + 1, 0] = 0.0
        known = counts[row + 1, 0] = 0
        for column in range(columns):
            if power[row, column] == power[row, column]:
                running += power[row, column]
                known += 1
            sums[row + 1, column + 1] = sums[row, column + 1] + running
            counts[row + 1, column + 1] = counts[row, column + 1] + known
    means = np.empty(cells.shape[1])
    sizes = np.empty(cells.shape[1], np.int64)
    for i in range(cells.shape[1]):
        means[i] = sizes[i] = 0
        for half, sign in ((reach, 1), (guard, -1)):
            top = max(cells[ROW, i] - half[ROW], 0)
            bottom = min(cells[ROW, i] + half[ROW] + 1, rows)
            left = max(cells[COLUMN, i] - half[COLUMN], 0)
            right = min(cells[COLUMN, i] + half[COLUMN] + 1, columns)
            means[i] += sign * (sums[bottom, right] - sums[top, right] - sums[bottom, left] + sums[top, left])
            sizes[i] += sign * (counts[bottom, right] - counts[top, right] - counts[bottom, left] + counts[top, left])
        means[i] /= max(sizes[i], 1)
    return means, sizes


@kernel
def reference_quantiles(power: Array, cells: Array, guard: Array, reach: Array, rank: float) -> tuple[Array, Array]:
    """Return the same as `reference_means`, with the ceil(rank x number)-th smallest in place of the mean."""
    rows, columns = power.shape
    reference = np.empty((2 * reach[ROW] + 1) * (2 * reach[COLUMN] + 1), np.float32)
    levels = np.zeros(cells.shape[1])
    sizes = np.zeros(cells.shape[1], np.int64)
    for i in range(cells.shape[1]):
        size = 0
        own_row, own_column = cells[ROW, i], cells[COLUMN, i]
        for row in range(max(own_row - reach[ROW], 0), min(own_row + reach[ROW] + 1, rows)):
            for column in range(max(own_column - reach[COLUMN], 0), min(own_column + reach[COLUMN] + 1, columns)):
                reference[size] = power[row, column]
                outside = (abs(row - own_row) > guard[ROW]) | (abs(column - own_column) > guard[COLUMN])
                size += outside & (power[row, column] == power[row, column])
        sizes[i] = size
        levels[i] = order_statistic(reference, size, int(np.ceil(rank * size)))
    return levels, sizes


@inline
def order_statistic(values: Array, size: int, wanted: int) -> float:
    """Return the `wanted`-th smallest of the first `size` values, or 0 if there are none."""
    low = -np.inf
    high = np.inf
    for k in range(size):  # each count narrows the bounds, so few values need one
        if low < values[k] < high:
            below = 0
            for j in range(size):
                below += values[j] <= values[k]
            low, high = (low, values[k]) if below >= wanted else (values[k], high)
    return high if size else 0.0


@kernel
def strongest_peaks(
    tested: Array, shape: Array, cells: Array, thresholds: Array, max_peaks: int, neighbours: Array
) -> tuple[Array, Array, Array]:
    """Return positions (axes, n), strengths and values of the peaks above threshold, or else of the strongest.

    `tested` is flattened. A position is the centroid of the power above the noise, over the peak's `neighbours`.
    """
    axes, count = cells.shape
    values = np.empty(count, np.float32)
    strengths = np.empty(count)
    top = 0.0
    for i in range(count):
        index = 0
        for axis in range(axes):
            index = index * shape[axis] + cells[axis, i]
        values[i] = max(tested[index], np.float32(0))
        strengths[i] = values[i] / thresholds[i]
        top = max(top, strengths[i])
    chosen = np.empty(min(max_peaks if top > 0 else 1, count), np.int64)
    found = 0
    for i in range(count):
        if strengths[i] >= min(top, 1.0):
            found = insert_by_value(chosen, found, i, strengths)

    positions = np.empty((axes, found))
    peak_strengths = np.empty(found)
    peak_values = np.empty(found, np.float32)
    for peak in range(found):
        i = chosen[peak]
        peak_strengths[peak] = strengths[i]
        peak_values[peak] = values[i]
        total = 0.0
        positions[:, peak] = 0
        for neighbour in range(neighbours.shape[1]):
            index = 0
            is_inside = True
            for axis in range(axes):
                cell = cells[axis, i] + neighbours[axis, neighbour]
                is_inside &= 0 <= cell < shape[axis]
                index = index * shape[axis] + cell
            if is_inside and tested[index] > 1:
                excess = np.float64(tested[index] - np.float32(1))
                total += excess
                for axis in range(axes):
                    positions[axis, peak] += excess * neighbours[axis, neighbour]
        for axis in range(axes):
            positions[axis, peak] = cells[axis, i] + positions[axis, peak] / max(total, 1e-300)
    return positions, peak_strengths, peak_values


@inline
def insert_by_value(order: Array, count: int, new: int, values: Array) -> int:
    """Insert `new` among the `count` indices in `order`, which are sorted by falling value, and return the new count.

    Of equal values the earlier leads. When `order` is full, the smallest drops out.
    """
    at = count
    while at > 0 and values[order[at - 1]] < values[new]:
        if at < order.size:
            order[at] = order[at - 1]
        at -= 1
    if at < order.size:
        order[at] = new
    return min(count + 1, order.size)
