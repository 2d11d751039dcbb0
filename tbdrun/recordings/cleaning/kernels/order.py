"""Quantiles over time. A sorting network does the same to every cell, so that many are sorted side by side."""

from functools import cache

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import threaded_kernel

LANES = 128


@cache
def sorting_network(count: int) -> Array:
    """The pairs (lower, upper) of Batcher's odd-even merge sort."""
    pairs = []
    for level in range((count - 1).bit_length()):
        run = 2**level
        for gap in (run >> halvings for halvings in range(level + 1)):
            for start in range(gap % run, count - gap, 2 * gap):
                lowers = range(start, min(start + gap, count - gap))
                pairs += [(low, low + gap) for low in lowers if low // (2 * run) == (low + gap) // (2 * run)]
    return np.array(pairs, np.int64).reshape(-1, 2)


@threaded_kernel
def cell_quantiles(cells: Array, start: int, stop: int, network: Array, shares: Array, quantiles: Array) -> None:
    """Fill `quantiles` (shares, cells) from `start` to `stop`, from the values in `cells` (frames, cells) but NaN."""
    ordered = np.zeros((len(cells), LANES), np.float32)
    known = np.zeros(LANES, np.int32)
    for first in range(start, stop, LANES):
        lanes = min(LANES, stop - first)
        for lane in range(LANES):
            known[lane] = 0
        for frame in range(len(cells)):
            values = cells[frame, first:]
            for lane in range(lanes):
                value = values[lane]
                known[lane] += value == value
                ordered[frame, lane] = value if value == value else np.float32(np.inf)
        for pair in range(len(network)):
            lower = ordered[network[pair, 0]]
            upper = ordered[network[pair, 1]]
            for lane in range(len(lower)):
                one = lower[lane]
                other = upper[lane]
                lower[lane] = one if one < other else other
                upper[lane] = other if one < other else one
        for number in range(len(shares)):
            for lane in range(lanes):
                place = shares[number] * max(known[lane] - 1, 0)
                below = int(place)
                low = ordered[below, lane]
                high = ordered[below + (place > below), lane]
                quantiles[number, first + lane] = low + (high - low) * (place - below) if known[lane] else np.nan
