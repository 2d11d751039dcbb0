"""Finding the dominant mode of two groups of weighted particles, in a histogram with an empty cell all round."""

import numpy as np

from tbdrun.arrays import Array, Positions
from tbdrun.numerics.jit import inline, kernel
from tbdrun.numerics.simd import WIDTH, floor, full, magnitude, rint, to_int, where
from tbdrun.numerics.simd_memory import load, store
from tbdrun.numerics.special import at_least, at_most, total
from tbdrun.numerics.weights import Pair, peak_of

CELLS, STRIDE, REACH, PERIOD = range(4)  # the columns of `geometry`, which has a row for each axis
_MOST_LAPS = 40  # more than there are aliases
_NEGLIGIBLE = 1e-12  # a product of two such numbers is still no denormal


@inline
def _join_ends(histogram: Array, stride: int, cells: int, factor: float) -> None:
    """Fill the empty cell at each end of an axis with the cell at its other end, times `factor`."""
    for line in range(0, histogram.size, (cells + 2) * stride):
        for i in range(line, line + stride):
            histogram[i] = factor * histogram[i + cells * stride]
            histogram[i + (cells + 1) * stride] = factor * histogram[i + stride]


@kernel
def select_mode(
    first: Positions,
    second: Positions,
    weights: Array,
    scales: Pair,
    geometry: Array,
    neighbour_weight: float,
    near: Array,
) -> float:
    """Fill `near` with the weights near the heaviest cell and 0 elsewhere, and return their share of the total.

    The histogram is smoothed with `neighbour_weight` on each axis, so that a mode that straddles cells counts whole.
    """
    size = int(geometry[0, STRIDE]) * (int(geometry[0, CELLS]) + 2)
    histogram = np.empty(size, np.float32)
    spare = np.empty(size, np.float32)
    indices = np.empty(weights.size, np.uint32)
    for i in range(0, size, WIDTH):
        store(histogram, i, full(0.0))

    split = first[0].size
    for group in range(2):
        positions = second if group else first
        scale = scales[group] if scales[group] > _NEGLIGIBLE else 0.0
        for i in range(0, positions[0].size, WIDTH):  # the first group's last vector spills into the second's entries
            index = full(0)
            for axis in range(len(positions)):
                cell = load(positions[axis], i, 0)
                period = geometry[axis, PERIOD]
                if period:
                    cell -= period * floor((cell + 0.5) * (1 / period))
                cell = rint(at_most(at_least(cell, 0), geometry[axis, CELLS] - 1))
                index += to_int(cell + 1) * np.int32(geometry[axis, STRIDE])
            weight = load(weights, group * split + i, 0)
            store(indices, group * split + i, index)
            store(near, group * split + i, scale * where(weight > _NEGLIGIBLE, weight, 0))
    # Neighbouring particles share cells, so four far-apart runs take turns and no add waits for the last.
    quarter = (weights.size + 3) // 4
    for i in range(quarter):
        for run in range(4):
            j = np.uint64(run * quarter + i)
            if j < np.uint64(weights.size):
                histogram[indices[j]] += near[j]

    for axis in range(len(geometry)):
        stride = int(geometry[axis, STRIDE])
        if geometry[axis, PERIOD]:
            _join_ends(histogram, stride, int(geometry[axis, CELLS]), 1.0)
        for i in range(0, stride, WIDTH):
            store(spare, i, full(0.0))
        for i in range(stride, size, WIDTH):
            after = load(histogram, i + stride, 0) if i + stride < size else full(0.0)
            store(spare, i, load(histogram, i, 0) + neighbour_weight * (load(histogram, i - stride, 0) + after))
        histogram, spare = spare, histogram
        if geometry[axis, PERIOD]:
            _join_ends(histogram, stride, int(geometry[axis, CELLS]), 0.0)
    fullest, _ = peak_of(histogram)

    share = 0.0
    for group in range(2):
        positions = second if group else first
        count = positions[0].size
        for i in range(0, count, WIDTH):
            store(near, group * split + i, load(weights, group * split + i, 0))
        for axis in range(len(positions)):
            centre = fullest // int(geometry[axis, STRIDE]) % (int(geometry[axis, CELLS]) + 2) - 1
            sums = full(0.0)
            for i in range(0, count, WIDTH):
                distance = load(positions[axis], i, np.inf) - centre
                period = geometry[axis, PERIOD]
                if period:
                    distance -= period * rint(distance * (1 / period))
                is_near = magnitude(distance) <= geometry[axis, REACH]
                kept = where(is_near, load(near, group * split + i, 0), 0)
                store(near, group * split + i, kept)
                sums += kept
            share += scales[group] * total(sums) if axis == len(positions) - 1 else 0.0
    return share


@kernel
def keep_heaviest_alias(first: Array, second: Array, scales: Pair, period: float, near: Array) -> float:
    """Clear the weights in `near` of all but the heaviest alias, and return the share that is left.

    `first` and `second` are the groups' positions on an axis that wraps, where the mode lies near one cell.
    """
    laps = np.zeros(near.size, np.int64)
    sums = np.zeros(2 * _MOST_LAPS + 1)
    origin = 0.0
    is_found = False
    for i in range(near.size):
        if near[i] > 0:
            position = first[i] if i < first.size else second[i - first.size]
            origin = origin if is_found else position
            is_found = True
            laps[i] = min(max(round((position - origin) / period), -_MOST_LAPS), _MOST_LAPS) + _MOST_LAPS
            sums[laps[i]] += near[i] * scales[int(i >= first.size)]
    heaviest = sums.argmax()
    for i in range(near.size):
        near[i] = near[i] if laps[i] == heaviest else 0
    return float(sums[heaviest])
