"""Kernels for correlation and maximum filters, which work a row at a time so that the data stay in the cache."""

from typing import NamedTuple

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import subroutine, threaded_kernel

TAPS_AT_ONCE = 5
OUTSIDE = -1


class Taps(NamedTuple):
    """A filter's weights (taps,) and their positions in its window, in whole groups of `TAPS_AT_ONCE`."""

    rows: Array
    columns: Array
    weights: Array


@threaded_kernel
def filter_rows(image: Array, rows: Array, columns: Array, along: Taps, window: Taps, radius: int, out: Array) -> None:
    """Fill `out` by correlating each row with `along`, of half-width `radius`, and then the rows with `window`.

    `rows` and `columns` give the source index of each row and column of the padded image. Values that are not finite
    count as 0.
    """
    depth = len(rows) - len(out) + 1
    length = len(columns) - 2 * radius
    padded = np.empty(len(columns), np.float32)
    recent = np.empty(depth * length, np.float32)  # a ring of rows
    starts = np.empty(len(window.weights), np.int64)
    for row in range(len(rows)):
        _pad(image, rows[row], columns, padded)
        newest = row % depth * length
        _weighted_sum(padded, along.columns, along.weights, recent[newest : newest + length])
        top = row + 1 - depth
        if top >= 0:
            for tap in range(len(starts)):
                starts[tap] = (top + window.rows[tap]) % depth * length + window.columns[tap]
            _weighted_sum(recent, starts, window.weights, out[top])


@subroutine
def _pad(image: Array, row: int, columns: Array, line: Array) -> None:
    """Fill `line` with one padded row of the image."""
    if row == OUTSIDE:
        for column in range(len(line)):
            line[column] = 0
        return
    source = image[row]
    width = len(source)
    margin = (len(line) - width) // 2
    inside = line[margin:]
    for column in range(width):
        value = source[column]
        inside[column] = value if abs(value) < np.inf else np.float32(0)
    for edge in range(margin):
        for column in (edge, margin + width + edge):
            line[column] = 0 if columns[column] == OUTSIDE else inside[columns[column]]


@subroutine
def _weighted_sum(cells: Array, starts: Array, weights: Array, line: Array) -> None:
    """Fill `line` with the sum over the taps of weights[tap] * cells[starts[tap] + column]."""
    for column in range(len(line)):
        line[column] = 0
    # One tap at a time would spend most of its time loading and storing the partial sums.
    for tap in range(0, len(weights), TAPS_AT_ONCE):
        first = cells[starts[tap] :]
        second = cells[starts[tap + 1] :]
        third = cells[starts[tap + 2] :]
        fourth = cells[starts[tap + 3] :]
        fifth = cells[starts[tap + 4] :]
        group = (weights[tap], weights[tap + 1], weights[tap + 2], weights[tap + 3], weights[tap + 4])
        for column in range(len(line)):
            line[column] += (
                group[0] * first[column]
                + group[1] * second[column]
                + group[2] * third[column]
                + group[3] * fourth[column]
                + group[4] * fifth[column]
            )


@threaded_kernel
def window_maxima(image: Array, down: int, across: int, maxima: Array) -> None:
    """Fill `maxima` with the maximum of `image` within `down` rows and `across` columns of each cell."""
    height, width = image.shape
    padded = np.empty(width + 2 * across, np.float32)
    for row in range(height):
        _fill_lowest(padded)
        for other in range(max(row - down, 0), min(row + down + 1, height)):
            _maximum_into(image[other], padded[across : across + width])
        _fill_lowest(maxima[row])
        for start in range(2 * across + 1):
            _maximum_into(padded[start:], maxima[row])


@subroutine
def _fill_lowest(line: Array) -> None:
    for column in range(len(line)):
        line[column] = -np.inf


@subroutine
def _maximum_into(values: Array, line: Array) -> None:
    for column in range(len(line)):
        value = values[column]
        so_far = line[column]
        line[column] = value if value > so_far else so_far
