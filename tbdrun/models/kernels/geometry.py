"""Between states and cells, and the response on each axis."""

import numpy as np

from tbdrun.arrays import VY, Array, X, Y
from tbdrun.numerics.jit import kernel
from tbdrun.numerics.special import HALF, exp, f32, sinc

# The log of no weight. It is finite, so that sums and differences hold no NaN even when every particle has it.
RULED_OUT = f32(-1e30)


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


@kernel
def window_starts(positions: Array, cells: int, size: int, whole: bool) -> tuple[Array, Array]:
    """On one axis, the first of the `size` cells nearest each position, and how far it is from the position."""
    firsts, offsets = np.empty(positions.size, np.int32), np.empty(positions.size, np.float32)
    high, back, follows = f32(cells) - HALF, f32(size / 2 - 1), f32(0 if whole else 1)
    for i in range(positions.size):
        position = positions[i] if positions[i] > -HALF else -HALF  # NaN too comes out inside
        position = position if position < high else high
        first = follows * np.floor(position - back)
        firsts[i] = np.int32(first)
        offsets[i] = first - position
    return firsts, offsets


@kernel
def flat_indices(rows: Array, columns: Array, stride: int, origin: int) -> Array:
    indices = np.empty(rows.size, np.uint32)  # unsigned, so that numba adds no test for a negative index
    for i in range(rows.size):
        indices[i] = np.uint32(rows[i] * np.int32(stride) + columns[i] + np.int32(origin))
    return indices


@kernel
def rule_out_beyond(cells: Array, low: Array, high: Array, log_weights: Array) -> int:
    """Give the particles outside a box no weight, and count them."""
    rows, columns = cells[0], cells[1]
    top, left, bottom, right = f32(low[0]), f32(low[1]), f32(high[0]), f32(high[1])
    outside = np.int32(0)
    for i in range(rows.size):
        inside = (rows[i] >= top) & (rows[i] <= bottom) & (columns[i] >= left) & (columns[i] <= right)
        log_weights[i] = log_weights[i] if inside else RULED_OUT
        outside = np.int32(outside + np.int32(not inside))
    return int(outside)


@kernel
def sinc_taps(offsets: Array, size: int, scale: float) -> Array:
    taps = np.empty((size, offsets.size), np.float32)
    for cell in range(size):
        row, step, factor = taps[cell], f32(cell), f32(scale)
        for i in range(offsets.size):
            row[i] = sinc(factor * (offsets[i] + step))
    return taps


@kernel
def gaussian_taps(offsets: Array, size: int, blur: float) -> Array:
    taps = np.empty((size, offsets.size), np.float32)
    for cell in range(size):
        row, step, factor = taps[cell], f32(cell), f32(-0.5 / blur**2)
        for i in range(offsets.size):
            distance = offsets[i] + step
            exponent = factor * distance * distance
            # Cut at 3e-9, so that the square of a product of two taps is no denormal.
            row[i] = exp(exponent if exponent > f32(-19.6) else f32(-100))
    return taps


@kernel
def outer_product(row_taps: Array, column_taps: Array, amplitudes: Array) -> Array:
    """A separable response, with one row for each cell of the window."""
    columns = column_taps.shape[0]
    response = np.empty((row_taps.shape[0] * columns, amplitudes.size), np.float32)
    for cell in range(response.shape[0]):
        out, down, across = response[cell], row_taps[cell // columns], column_taps[cell % columns]
        for i in range(amplitudes.size):
            out[i] = amplitudes[i] * down[i] * across[i]
    return response
