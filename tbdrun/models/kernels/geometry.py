"""Which particles lie in the frame, and the response over all of it."""

from typing import Any

import numpy as np

from tbdrun.arrays import Array, Places
from tbdrun.numerics.jit import inline, kernel
from tbdrun.numerics.simd import WIDTH, full, where
from tbdrun.numerics.simd_memory import load, store
from tbdrun.numerics.special import total

# The log of no weight. It is finite, so that sums and differences hold no NaN even when every particle has it.
RULED_OUT = np.float32(-1e30)


@inline
def within(places: Places, at: int, low: Any, high: Any) -> Any:
    """For a vector of particles. Lanes past the last are inside."""
    inside = full(0.0) == 0
    for axis in range(len(places)):
        values = load(places[axis], at, low[axis])
        inside = inside & (values >= low[axis]) & (values <= high[axis])
    return inside


@kernel
def rule_out_beyond(places: Places, low: Array, high: Array, log_weights: Array) -> int:
    """Give the particles outside a box no weight, and count them."""
    outside = full(0.0)
    for i in range(0, log_weights.size, WIDTH):
        inside = within(places, i, low, high)
        store(log_weights, i, where(inside, load(log_weights, i, 0), RULED_OUT))
        outside += where(inside, 0, 1)
    return min(int(total(outside)), log_weights.size)


@kernel
def outer_products(down: Array, across: Array) -> Array:
    """For each frame, the outer product of a row of `down` and a row of `across`."""
    out = np.empty((down.shape[0], down.shape[1], across.shape[1]), np.float32)
    for frame in range(down.shape[0]):
        for row in range(down.shape[1]):
            for i in range(0, across.shape[1], WIDTH):
                store(out, (frame, row, i), down[frame, row] * load(across, (frame, i), 0))
    return out
