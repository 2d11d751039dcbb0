"""Between states and cells."""

from typing import Any

import numpy as np

from tbdrun.arrays import VY, Array, X, Y
from tbdrun.numerics.jit import inline, kernel
from tbdrun.numerics.simd import WIDTH, full, where
from tbdrun.numerics.simd_memory import load, store
from tbdrun.numerics.special import total

# The log of no weight. It is finite, so that sums and differences hold no NaN even when every particle has it.
RULED_OUT = np.float32(-1e30)


@kernel
def sar_to_cells(states: Array, constants: Array) -> Array:
    """Runs in the precision of `constants`."""
    ground, slant, per_speed, per_azimuth, per_slant, centre_row, centre_column = constants
    cells = np.empty((2, states.shape[1]), states.dtype)
    x, y, vy, rows, columns = states[X], states[Y], states[VY], cells[0], cells[1]
    for i in range(x.size):
        rows[i] = (x[i] - (ground + y[i]) * vy[i] * per_speed) * per_azimuth + centre_row
    for i in range(x.size):
        # The difference of two slant ranges of 600 km, without subtracting them.
        gain = y[i] * (ground + ground + y[i])
        columns[i] = gain / (np.sqrt(slant * slant + gain) + slant) * per_slant + centre_column
    return cells


@kernel
def sar_place(states: Array, cells: Array, constants: Array) -> None:
    ground, slant, per_speed, per_azimuth, per_slant, centre_row, centre_column = constants
    x, y, vy, rows, columns = states[X], states[Y], states[VY], cells[0], cells[1]
    for i in range(x.size):
        beyond = (columns[i] - centre_column) / per_slant
        gain = beyond * (slant + slant + beyond)
        y[i] = gain / (np.sqrt(ground * ground + gain) + ground)
    for i in range(x.size):
        x[i] = (rows[i] - centre_row) / per_azimuth + (ground + y[i]) * vy[i] * per_speed


@inline
def within(rows: Any, columns: Any, low: Any, high: Any) -> Any:
    return (rows >= low[0]) & (rows <= high[0]) & (columns >= low[1]) & (columns <= high[1])


@kernel
def rule_out_beyond(rows: Array, columns: Array, low: Array, high: Array, log_weights: Array) -> int:
    """Give the particles outside a box no weight, and count them."""
    first, last, outside = (low[0], low[1]), (high[0], high[1]), full(0.0)
    for i in range(0, rows.size, WIDTH):
        inside = within(load(rows, i, first[0]), load(columns, i, first[1]), first, last)
        store(log_weights, i, where(inside, load(log_weights, i, 0), RULED_OUT))
        outside += where(inside, 0, 1)
    return min(int(total(outside)), rows.size)


@kernel
def outer_products(down: Array, across: Array) -> Array:
    """For each frame, the outer product of a row of `down` and a row of `across`."""
    out = np.empty((down.shape[0], down.shape[1], across.shape[1]), np.float32)
    for frame in range(down.shape[0]):
        for row in range(down.shape[1]):
            for i in range(0, across.shape[1], WIDTH):
                store(out, (frame, row, i), down[frame, row] * load(across, (frame, i), 0))
    return out
