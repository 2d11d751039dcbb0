"""Sums and maxima over the neighbours of each cell, a row at a time so that the work stays in the cache."""

from typing import NamedTuple

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import subroutine, threaded_kernel

TAPS_AT_ONCE = 5
OUTSIDE = -1


class Taps(NamedTuple):
    """Weights and their places in a window, in whole groups of `TAPS_AT_ONCE`."""

    rows: Array
    columns: Array
    weights: Array


@threaded_kernel
def correlate(image: Array, rows: Array, columns: Array, along: Taps, window: Taps, reach: int, sums: Array) -> None:
    """Correlate `along` each row, which takes `reach` cells off each end, and then with `window`.

    `rows` and `columns` say where each of the padded image comes from. What is not finite counts as 0.
    """
    depth = len(rows) - len(sums) + 1
    length = len(columns) - 2 * reach
    padded = np.empty(len(columns), np.float32)
    recent = np.empty(depth * length, np.float32)  # a ring of rows
    starts = np.empty(len(window.weights), np.int64)
    for row in range(len(rows)):
        _pad(image, rows[row], columns, padded)
        newest = row % depth * length
        _weigh(padded, along.columns, along.weights, recent[newest : newest + length])
        top = row + 1 - depth
        if top >= 0:
            for tap in range(len(starts)):
                starts[tap] = (top + window.rows[tap]) % depth * length + window.columns[tap]
            _weigh(recent, starts, window.weights, sums[top])


@subroutine
def _pad(image: Array, row: int, columns: Array, line: Array) -> None:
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
def _weigh(cells: Array, starts: Array, weights: Array, line: Array) -> None:
    for column in range(len(line)):
        line[column] = 0
    # One tap at a time would spend most of its time loading and storing the sums.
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
    """Within so many rows and columns of each cell."""
    height, width = image.shape
    padded = np.empty(width + 2 * across, np.float32)
    for row in range(height):
        _lower(padded)
        for other in range(max(row - down, 0), min(row + down + 1, height)):
            _raise_to(image[other], padded[across : across + width])
        _lower(maxima[row])
        for start in range(2 * across + 1):
            _raise_to(padded[start:], maxima[row])


@subroutine
def _lower(line: Array) -> None:
    for column in range(len(line)):
        line[column] = -np.inf


@subroutine
def _raise_to(values: Array, line: Array) -> None:
    for column in range(len(line)):
        value = values[column]
        so_far = line[column]
        line[column] = value if value > so_far else so_far


@threaded_kernel
def add_patches(image: Array, rows: Array, columns: Array, weights: Array, total: Array) -> None:
    """Add up the patches of `image` that have these first cells, each times its weight. Beyond its edges is 0."""
    height, width = image.shape
    side = len(total)
    for patch in range(len(weights)):
        top = rows[patch]
        left = columns[patch]
        weight = weights[patch]
        skipped = max(-left, 0)
        count = min(side, width - left) - skipped
        for down in range(max(-top, 0), min(side, height - top)):
            line = total[down, skipped:]
            source = image[top + down, left + skipped :]
            for across in range(count):
                line[across] += weight * source[across]
