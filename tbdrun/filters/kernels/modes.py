"""Finding the dominant mode of weighted particles."""

import numpy as np

from tbdrun.arrays import Array, Places
from tbdrun.numerics.jit import kernel

f32 = np.float32
ZERO = f32(0)
_SIDE = 0.75  # the weight of a neighbour, when smoothing


@kernel
def add_to_histogram(rows: Array, columns: Array, weights: Array, scale: float, histogram: Array) -> None:
    if scale < 1e-12:
        return
    flat = histogram.ravel()
    bottom = f32(histogram.shape[0] - 1)
    right = f32(histogram.shape[1] - 1)
    stride = np.int32(histogram.shape[1])
    indices = np.empty(weights.size, np.uint32)
    values = np.empty(weights.size, np.float32)
    for i in range(weights.size):
        row, column = rows[i] if rows[i] > ZERO else ZERO, columns[i] if columns[i] > ZERO else ZERO
        row, column = row if row < bottom else bottom, column if column < right else right
        indices[i] = np.uint32(np.int32(np.rint(row)) * stride + np.int32(np.rint(column)))
        values[i] = f32(scale) * (weights[i] if weights[i] > f32(1e-12) else ZERO)
    # Neighbouring particles share cells, so four far-apart runs take turns and no add waits for the last.
    quarter = weights.size // 4
    for i in range(quarter):
        for run in range(4):
            j = np.uint64(run * quarter + i)
            flat[indices[j]] += values[j]
    for i in range(4 * quarter, weights.size):
        flat[indices[i]] += values[i]


@kernel
def densest_cell(histogram: Array, smooth: bool) -> tuple[int, int]:
    """The fullest cell. With `smooth`, a mode that straddles cells counts whole."""
    rows, columns = histogram.shape
    line = np.zeros(columns + 2, np.float32)
    best = f32(-1)
    place = (0, 0)
    side = f32(_SIDE if smooth else 0)
    for row in range(rows):
        above = histogram[max(row - 1, 0)]
        here = histogram[row]
        below = histogram[min(row + 1, rows - 1)]
        up = side * f32(row > 0)
        down = side * f32(row < rows - 1)
        for column in range(columns):
            line[column + 1] = here[column] + up * above[column] + down * below[column]
        for column in range(columns):
            value = line[column + 1] + side * (line[column] + line[column + 2])
            if value > best:
                best = value
                place = (row, column)
    return place


@kernel
def keep_near(
    rows: Array, columns: Array, weights: Array, row: int, column: int, reach: tuple[float, float], kept: Array
) -> float:
    """Fill `kept` with the weights of the particles near a cell, and 0 for the others. Gives their sum."""
    down, across = reach
    total = 0.0
    for i in range(weights.size):
        near = (abs(rows[i] - f32(row)) <= f32(down)) & (abs(columns[i] - f32(column)) <= f32(across))
        kept[i] = weights[i] if near else ZERO
        total += kept[i]
    return total


@kernel
def add_to_cube(places: Places, weights: Array, scale: float, histogram: Array) -> None:
    """`add_to_histogram` on three axes."""
    lines = np.zeros(weights.size, np.float32)
    for axis in range(2):
        values = places[axis]
        size = f32(histogram.shape[axis])
        for i in range(weights.size):
            value = values[i] if values[i] > ZERO else ZERO
            lines[i] = lines[i] * size + np.rint(value if value < size - f32(1) else size - f32(1))
    add_to_histogram(lines, places[-1], weights, scale, histogram.reshape(-1, histogram.shape[-1]))


def densest_in_cube(histogram: Array) -> list[int]:
    """`densest_cell` on three axes, smoothed."""
    for axis in range(histogram.ndim):
        along = histogram.swapaxes(0, axis)
        sides = f32(_SIDE) * along
        along[1:] += sides[:-1]
        along[:-1] += sides[1:]
    return [int(index) for index in np.unravel_index(histogram.argmax(), histogram.shape)]
