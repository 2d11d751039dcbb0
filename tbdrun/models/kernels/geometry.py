"""Kernels that rule out the particles beyond the frame, apply the range law, and render a separable response."""

import numpy as np

from tbdrun.arrays import Array, Positions
from tbdrun.models.kernels.windows import in_frame
from tbdrun.numerics.jit import kernel
from tbdrun.numerics.simd import WIDTH, full, magnitude, where
from tbdrun.numerics.simd_memory import load, store
from tbdrun.numerics.special import at_least, at_most, exp, log, total

# The log of a zero weight. It is finite, so that sums and differences hold no NaN even when every particle has it.
RULED_OUT = np.float32(-1e30)
_MOST_LOG_GAIN = 9.2  # 80 dB, which keeps the squares of a target at the radar within float32


@kernel
def rule_out_beyond(positions: Positions, edges: Array, log_weights: Array) -> int:
    """Give the particles beyond `edges` (axes, 2) the log weight RULED_OUT, and return their number."""
    outside = full(0.0)
    for i in range(0, log_weights.size, WIDTH):
        inside = in_frame(positions, i, edges)
        store(log_weights, i, where(inside, load(log_weights, i, 0), RULED_OUT))
        outside += where(inside, 0, 1)
    return min(int(total(outside)), log_weights.size)


@kernel
def apply_range_law(rows: Array, amplitudes: Array, first: float, reference: float, exponent: float) -> Array:
    """Return the amplitudes times (reference / range)^exponent, as (n,). The range is `first` plus the row."""
    out = np.empty(amplitudes.size, np.float32)
    for i in range(0, out.size, WIDTH):
        ratio = reference / at_least(magnitude(load(rows, i, 1) + first), 1e-6)
        store(out, i, load(amplitudes, i, 0) * exp(at_most(exponent * log(at_least(ratio, 1e-30)), _MOST_LOG_GAIN)))
    return out


@kernel
def outer_products(down: Array, across: Array) -> Array:
    """Return the outer products of `down` (frames, rows) and `across` (frames, columns), as (frames, rows, columns)."""
    out = np.empty((down.shape[0], down.shape[1], across.shape[1]), np.float32)
    for frame in range(down.shape[0]):
        for row in range(down.shape[1]):
            for i in range(0, across.shape[1], WIDTH):
                store(out, (frame, row, i), down[frame, row] * load(across, (frame, i), 0))
    return out
