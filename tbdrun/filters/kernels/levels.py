"""The loops that normalise cells by an estimated noise level. `shared.normalisation` has the equations."""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import kernel
from tbdrun.numerics.simd import WIDTH, where
from tbdrun.numerics.simd_memory import load, store
from tbdrun.numerics.special import at_least, log

_LEAST_LEVEL = 1e-30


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
