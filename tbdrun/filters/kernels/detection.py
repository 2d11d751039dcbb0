"""The loops of the track-after-detect filters."""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import kernel


@kernel
def smooth(
    measured: Array,
    edges: Array,
    states: Array,
    mean: Array,
    age: int,
    gains: Array,
    slope: Array,
    transition: Array,
    shift: Array,
) -> int:
    """Run a Kalman mean through measurements (2, n), and give its age after them.

    `states` comes in with the track that each measurement would begin, and goes out with the means.
    """
    predicted, residuals = np.empty(4), np.empty(2)
    for frame in range(measured.shape[1]):
        for i in range(4):
            predicted[i] = shift[i]
            for j in range(4):
                predicted[i] += transition[i, j] * mean[j]
        for axis in range(2):
            place = 0.0
            for j in range(4):
                place += slope[axis, j] * predicted[j]
            residuals[axis] = measured[axis, frame] - place
            age = age if edges[axis, 0] <= place <= edges[axis, 1] else 0
        gain = min(age, len(gains) - 1)
        for i in range(4):
            if age:
                states[i, frame] = predicted[i] + gains[gain, i, 0] * residuals[0] + gains[gain, i, 1] * residuals[1]
            mean[i] = states[i, frame]
        age += 1
    return age


@kernel
def local_maxima(values: Array) -> Array:
    """The rows and columns (2, n) of the cells that no neighbour passes. Of equal neighbours the first counts."""
    rows, columns = values.shape
    padded = np.full((rows + 2, columns + 2), np.float32(-np.inf))
    for row in range(rows):
        for column in range(columns):
            value = values[row, column]
            padded[row + 1, column + 1] = value if value == value else -np.inf
    flags = np.empty(columns, np.bool_)
    found, count = np.empty((2, ((rows + 1) // 2) * ((columns + 1) // 2) + 1), np.int64), 0
    for row in range(rows):
        above, here, below = padded[row], padded[row + 1], padded[row + 2]
        for i in range(columns):
            before = max(above[i], above[i + 1], above[i + 2], here[i])
            flags[i] = (here[i + 1] > before) & (here[i + 1] >= max(here[i + 2], below[i], below[i + 1], below[i + 2]))
        for i in range(columns):
            found[0, count], found[1, count] = row, i
            count += flags[i]
    return found[:, :count].copy()


@kernel
def ring_means(power: Array, cells: Array, guard: int, reach: int) -> tuple[Array, Array]:
    """The mean and the number of the known cells beyond `guard` and within `reach` of each of `cells`."""
    rows, columns = power.shape
    sums, counts = np.zeros((rows + 1, columns + 1)), np.zeros((rows + 1, columns + 1), np.int32)
    for row in range(rows):
        running, known = 0.0, 0
        for column in range(columns):
            if power[row, column] == power[row, column]:
                running, known = running + power[row, column], known + 1
            sums[row + 1, column + 1] = sums[row, column + 1] + running
            counts[row + 1, column + 1] = counts[row, column + 1] + known
    means, sizes = np.zeros(cells.shape[1]), np.zeros(cells.shape[1], np.int64)
    for i in range(cells.shape[1]):
        for half, sign in ((reach, 1), (guard, -1)):
            top, bottom = max(cells[0, i] - half, 0), min(cells[0, i] + half + 1, rows)
            left, right = max(cells[1, i] - half, 0), min(cells[1, i] + half + 1, columns)
            means[i] += sign * (sums[bottom, right] - sums[top, right] - sums[bottom, left] + sums[top, left])
            sizes[i] += sign * (counts[bottom, right] - counts[top, right] - counts[bottom, left] + counts[top, left])
        means[i] /= max(sizes[i], 1)
    return means, sizes


@kernel
def ring_quantiles(power: Array, cells: Array, guard: int, reach: int, rank: float) -> tuple[Array, Array]:
    """As `ring_means`, with the ceil(rank x number)-th smallest in place of the mean."""
    rows, columns = power.shape
    ring = np.empty((2 * reach + 1) ** 2, np.float32)
    levels, sizes = np.zeros(cells.shape[1]), np.zeros(cells.shape[1], np.int64)
    for i in range(cells.shape[1]):
        size = 0
        for row in range(max(cells[0, i] - reach, 0), min(cells[0, i] + reach + 1, rows)):
            for column in range(max(cells[1, i] - reach, 0), min(cells[1, i] + reach + 1, columns)):
                ring[size] = power[row, column]
                outside = max(abs(row - cells[0, i]), abs(column - cells[1, i])) > guard
                size += outside & (power[row, column] == power[row, column])
        sizes[i], wanted, low, high = size, int(np.ceil(rank * size)), -np.inf, np.inf
        for k in range(size):  # each count narrows the bounds, so few values need one
            if low < ring[k] < high:
                below = 0
                for j in range(size):
                    below += ring[j] <= ring[k]
                low, high = (low, ring[k]) if below >= wanted else (ring[k], high)
        levels[i] = high if size else 0.0
    return levels, sizes
