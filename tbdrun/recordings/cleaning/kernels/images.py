"""Weighted sums over the neighbours of each cell."""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import threaded_kernel

TAPS_AT_ONCE = 5
OUTSIDE = -1


@threaded_kernel
def pad_known(image: Array, rows: Array, columns: Array, padded: Array) -> None:
    """Copy `image` with 0 for what is not finite. `rows` and `columns` say where each of `padded` comes from."""
    width = image.shape[1]
    margin = (len(columns) - width) // 2
    for row in range(len(rows)):
        line = padded[row]
        if rows[row] == OUTSIDE:
            for column in range(len(line)):
                line[column] = 0
            continue
        source = image[rows[row]]
        inside = line[margin:]
        for column in range(width):
            value = source[column]
            inside[column] = value if abs(value) < np.inf else np.float32(0)
        for edge in range(margin):
            for column in (edge, margin + width + edge):
                line[column] = 0 if columns[column] == OUTSIDE else inside[columns[column]]


@threaded_kernel
def weighted_sums(cells: Array, row_length: int, starts: Array, weights: Array, sums: Array) -> None:
    """`cells` is a flattened image, and `starts` are the taps' places in it. They come in whole groups."""
    for row in range(len(sums)):
        line = sums[row]
        rest = cells[row * row_length :]
        for column in range(len(line)):
            line[column] = 0
        # One tap at a time would spend most of its time loading and storing the sums.
        for tap in range(0, len(weights), TAPS_AT_ONCE):
            first = rest[starts[tap] :]
            second = rest[starts[tap + 1] :]
            third = rest[starts[tap + 2] :]
            fourth = rest[starts[tap + 3] :]
            fifth = rest[starts[tap + 4] :]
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
