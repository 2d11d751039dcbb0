"""The loops that estimate noise levels and normalise by them. `shared.normalisation` has the equations."""

from typing import Any

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import inline, kernel
from tbdrun.numerics.simd import WIDTH, full, sqrt, where
from tbdrun.numerics.simd_memory import load, store
from tbdrun.numerics.special import at_least, at_most, log

_LEAST_LEVEL = 1e-30
_FEWEST_AT_AN_EDGE = 4.0  # samples; the greatest side errs high, so even a short one is safe to use


@kernel
def corrected_gains(powers: Array, levels: Array, counts: Array, shape: float, fewest: float, out: Array) -> None:
    """Fill `out` with the gain x / p on each cell's power, or with NaN where its level has under `fewest` samples."""
    for i in range(0, out.size, WIDTH):
        level = load(levels, i, 1)
        count = load(counts, i, 1)
        share = at_least(load(powers, i, 0) / (count * level), 0)
        per_share = where(share < 0.02, 1 - share * (0.5 - share * (1 / 3)), log(1 + share) / share)
        gain = (1 + (shape - 1) / (2 * shape) / count) * per_share / level
        store(out, i, where((count >= fewest) & (level > _LEAST_LEVEL), gain, np.nan))


@kernel
def learn(powers: Array, levels: Array, counts: Array, frames: Array, memory: float) -> None:
    """Add a frame to each cell's running mean, and update its effective number of samples, in place.

    The mean is a plain one for the first `memory` frames in which the cell is known, and exponential from then on.
    """
    for i in range(0, powers.size, WIDTH):
        power = load(powers, i, 0)
        is_known = power == power
        seen = load(frames, i, 0) + where(is_known, 1, 0)
        weight = at_least(1 / at_least(seen, 1), 1 / memory)
        level = load(levels, i, 0)
        count = load(counts, i, 0)
        variance = (1 - weight) * (1 - weight) / at_least(count, 1) + weight * weight
        store(frames, i, seen)
        store(levels, i, where(is_known, level + weight * (power - level), level))
        store(counts, i, where(is_known, 1 / variance, count))


@kernel
def side_sums(powers: Array, ends: Array, sums: Array, cells: Array) -> None:
    """Fill `sums` and `cells` (2, *shape) with the power and the number of the known cells on each side of each cell.

    `powers` is (outer, the axis, inner). `ends` (4, the axis) has the first and the stop of each side, counted along
    the axis repeated end to end.
    """
    outer, size, inner = powers.shape
    running = np.zeros((ends.max() + 1, inner))
    known = np.zeros((ends.max() + 1, inner), np.float32)
    for line in range(outer):
        for step in range(ends.min(), ends.max()):
            own = powers[line, step % size]
            for i in range(inner):
                running[step + 1, i] = running[step, i] + (own[i] if own[i] == own[i] else 0)
                known[step + 1, i] = known[step, i] + (own[i] == own[i])
        for side in range(2):
            for cell in range(size):
                first, stop = ends[2 * side, cell], ends[2 * side + 1, cell]
                for i in range(inner):
                    sums[side, line, cell, i] = running[stop, i] - running[first, i]
                    cells[side, line, cell, i] = known[stop, i] - known[first, i]


@kernel
def combine_sides(sums: Array, cells: Array, redundancy: Array, tolerance: float, levels: Array, counts: Array) -> None:
    """Fill `levels` and `counts` (n,) from all the sides (sides, n), or from the greatest if any differs from the rest.

    A side has one sample for `redundancy` (sides,) cells. `tolerance` bounds the relative error of the root of a level
    that one sample gives.
    """
    for i in range(0, levels.size, WIDTH):
        total = count = greatest = greatest_count = full(0.0)
        for side in range(len(sums)):
            mean, samples = _side(sums, cells, redundancy, side, i)
            total += mean * samples
            count += samples
            greatest_count = where(mean > greatest, samples, greatest_count)
            greatest = at_least(mean, greatest)
        level = total / at_least(count, 1)
        is_edge = full(0.0) > 0
        for side in range(len(sums)):
            mean, samples = _side(sums, cells, redundancy, side, i)
            error = sqrt(mean) - sqrt(level)
            is_apart = error * error * samples * count > level * (tolerance * tolerance) * (count - samples)
            is_edge = is_edge | is_apart
        store(levels, i, where(is_edge, greatest, level))
        store(counts, i, where(is_edge, at_least(greatest_count, at_most(count, _FEWEST_AT_AN_EDGE)), count))


@inline
def _side(sums: Array, cells: Array, redundancy: Array, side: int, at: int) -> Any:
    """Return one side's mean power and its effective number of samples."""
    known = load(cells, (side, at), 0)
    mean = at_least(load(sums, (side, at), 0), 0) / at_least(known, 1)
    return mean, at_least(known / redundancy[side], at_most(known, 1))
