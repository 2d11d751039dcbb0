"""Each particle's window: where it lies in the padded frame, and the response in its cells.

Particles go through in blocks that stay in the first-level cache. For a block, `lay_out` fills `corners`, and taps
such that the response in window row r and column c is down[r] * across[r * table_stride + c].
"""

import math
from typing import Any

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import inline, kernel, subroutine
from tbdrun.numerics.simd import WIDTH, floor, full, magnitude, to_int, where
from tbdrun.numerics.simd_memory import get, load, put, store
from tbdrun.numerics.special import at_least, at_most, central_sinc, exp, sinc

BLOCK = 128
TABLE, SINC, GAUSSIAN = range(3)  # where the taps come from
# The columns of `geometry`, which has a row for each axis.
CELLS, SIZE, FOLLOWS, MARGIN, STRIDE, PROFILE, PROFILE_WIDTH = range(7)


@subroutine
def _taps(offsets: Array, count: int, profile: int, width: float, follows: bool, out: Array) -> None:
    """The profile at each cell of the window, whose first is `offsets` from the particle."""
    size, curve = out.shape[0], -0.5 / width**2
    if profile == SINC and follows and size % 2 and size < 10 and 0.3 < width <= 1:
        # The middle cell is within half a cell, and the others' sines follow from its own by adding angles.
        half = size // 2
        step_sine, step_cosine = math.pi * width * sinc(full(width)), math.pi * (0.5 - width) * sinc(full(0.5 - width))
        for i in range(0, count, WIDTH):
            turn = (get(offsets, i) + half) * width
            middle, rest = central_sinc(turn), 0.5 - magnitude(turn)
            put(out, (half, i), middle)
            sine, cosine = turn * middle, rest * central_sinc(rest)  # both over pi
            after, last_after = sine * step_cosine + cosine * step_sine, sine
            before, last_before = sine * step_cosine - cosine * step_sine, sine
            for k in range(1, half + 1):
                put(out, (half + k, i), after / (turn + k * width))
                put(out, (half - k, i), before / (turn - k * width))
                after, last_after = 2 * step_cosine * after - last_after, after
                before, last_before = 2 * step_cosine * before - last_before, before
    elif profile == SINC:
        for cell in range(size):
            for i in range(0, count, WIDTH):
                put(out, (cell, i), sinc((get(offsets, i) + cell) * width))
    elif -curve * (size / 2) ** 2 > 12 or size > 15:
        for cell in range(size):
            for i in range(0, count, WIDTH):
                distance = get(offsets, i) + cell
                exponent = distance * distance * curve
                # Cut at 3e-9, so that the square of a product of two taps is no denormal.
                put(out, (cell, i), where(exponent > -19.6, exp(exponent), 0))
    else:
        # Successive taps differ by a factor that itself changes by a constant one, so two exps serve them all.
        narrowing = math.exp(2 * curve)
        for i in range(0, count, WIDTH):
            distance = get(offsets, i)
            tap, factor = exp(distance * distance * curve), exp((distance + 0.5) * (2 * curve))
            for cell in range(size):
                put(out, (cell, i), tap)
                tap, factor = tap * factor, factor * narrowing


@inline
def _place(positions: Any, geometry: Array, axis: int) -> Any:
    """The first of the cells nearest each position, as a step in the padded frame, and its offset from there."""
    inside = at_most(at_least(positions, -0.5), geometry[axis, CELLS] - 0.5)  # NaN too comes out inside
    first = floor(inside - (geometry[axis, SIZE] / 2 - 1)) * geometry[axis, FOLLOWS]
    return to_int(first + geometry[axis, MARGIN]) * np.int32(geometry[axis, STRIDE]), first - inside


@subroutine
def lay_out(windows: Any, start: int, scale: float, scratch: Any) -> int:
    """Fill the scratch arrays for the block that begins at `start`, and give its length."""
    rows, columns, amplitudes, geometry, table = windows
    corners, down, across, row_offsets, column_offsets = scratch
    count, profile = min(BLOCK, rows.size - start), int(geometry[0, PROFILE])
    for i in range(0, count, WIDTH):
        row_steps, offsets = _place(load(rows, start + i, 0), geometry, 0)
        put(row_offsets, i, offsets)
        column_steps, offsets = _place(load(columns, start + i, 0), geometry, 1)
        put(column_offsets, i, offsets)
        put(corners, i, row_steps + column_steps)
    if profile == TABLE:
        for cell in range(across.shape[0]):
            for i in range(0, count, WIDTH):
                put(
                    across, (cell, i), load(table, (cell, start + i), 0) if table.shape[1] > 1 else full(table[cell, 0])
                )
    else:
        _taps(row_offsets, count, profile, geometry[0, PROFILE_WIDTH], geometry[0, FOLLOWS] > 0, down)
        _taps(column_offsets, count, profile, geometry[1, PROFILE_WIDTH], geometry[1, FOLLOWS] > 0, across)
    for i in range(0, count, WIDTH):
        gain = load(amplitudes, start + i, 0) * scale
        for cell in range(down.shape[0]):
            put(down, (cell, i), gain if profile == TABLE else gain * get(down, (cell, i)))
    return count


@inline
def dimensions(geometry: Array) -> tuple[int, int, int, int]:
    """The window's rows and columns, and the step from row to row in the padded frame and in `across`."""
    columns = int(geometry[1, SIZE])
    return int(geometry[0, SIZE]), columns, int(geometry[0, STRIDE]), columns if geometry[0, PROFILE] == TABLE else 0


@kernel
def make_scratch(geometry: Array) -> Any:
    rows, columns, _, table_stride = dimensions(geometry)
    down, across = (
        np.empty((rows, BLOCK), np.float32),
        np.empty(((rows - 1) * table_stride + columns, BLOCK), np.float32),
    )
    return np.empty(BLOCK, np.uint32), down, across, np.empty(BLOCK, np.float32), np.empty(BLOCK, np.float32)


@kernel
def patches(windows: Any, corners: Array, response: Array) -> None:
    """Write out every particle's corner, and its response with a row for each cell of the window."""
    rows, columns, _, table_stride = dimensions(windows[3])
    scratch = make_scratch(windows[3])
    for start in range(0, corners.size, BLOCK):
        for i in range(0, lay_out(windows, start, 1.0, scratch), WIDTH):
            store(corners, start + i, get(scratch[0], i))
            for row in range(rows):
                for column in range(columns):
                    value = get(scratch[1], (row, i)) * get(scratch[2], (row * table_stride + column, i))
                    store(response, (row * columns + column, start + i), value)
