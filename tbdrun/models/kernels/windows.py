"""Each particle's window: where it lies in the padded frame, and the response in its cells.

Particles go through in blocks that stay in the first-level cache. For a block, `lay_out` fills `corners`, and taps
such that the response in window row r and column c is down[r] * across[r * table_stride + c].
"""

import math
from typing import Any, NamedTuple

import numpy as np

from tbdrun.arrays import COLUMN, ROW, Array
from tbdrun.numerics.jit import inline, kernel, subroutine
from tbdrun.numerics.simd import WIDTH, floor, full, magnitude, to_int, where
from tbdrun.numerics.simd_memory import get, load, put, store
from tbdrun.numerics.special import at_least, at_most, central_sinc, exp, sinc

BLOCK = 128
TABLE, SINC, GAUSSIAN = range(3)  # where the taps come from
# The columns of `geometry`, which has a row for each axis.
CELLS, SIZE, FOLLOWS, MARGIN, STRIDE, PROFILE, PROFILE_WIDTH = range(7)


class Windows(NamedTuple):
    """The windows of some particles. `table` holds the response where the profile is TABLE."""

    rows: Array
    columns: Array
    amplitudes: Array
    geometry: Array
    table: Array


class Scratch(NamedTuple):
    """What `lay_out` fills for one block. The offsets run from each particle to the first cell of its window."""

    corners: Array
    down: Array
    across: Array
    row_offsets: Array
    column_offsets: Array


class Dimensions(NamedTuple):
    """A window's size, and the step from row to row in the padded frame and in `Scratch.across`."""

    rows: int
    columns: int
    stride: int
    table_stride: int


@subroutine
def _taps(offsets: Array, count: int, profile: int, width: float, follows: bool, out: Array) -> None:
    """The profile at each cell of the window, whose first is `offsets` from the particle."""
    size = out.shape[0]
    curve = -0.5 / width**2
    if profile == SINC and follows and size % 2 and size < 10 and 0.3 < width <= 1:
        # The middle cell is within half a cell, and the others' sines follow from its own by adding angles.
        half = size // 2
        step_sine = math.pi * width * sinc(full(width))
        step_cosine = math.pi * (0.5 - width) * sinc(full(0.5 - width))
        for i in range(0, count, WIDTH):
            turn = (get(offsets, i) + half) * width
            middle = central_sinc(turn)
            rest = 0.5 - magnitude(turn)
            put(out, (half, i), middle)
            sine = turn * middle  # this and the cosine are over pi
            cosine = rest * central_sinc(rest)
            after = sine * step_cosine + cosine * step_sine
            last_after = sine
            before = sine * step_cosine - cosine * step_sine
            last_before = sine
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
            tap = exp(distance * distance * curve)
            factor = exp((distance + 0.5) * (2 * curve))
            for cell in range(size):
                put(out, (cell, i), tap)
                tap = tap * factor
                factor = factor * narrowing


@inline
def _place(positions: Any, geometry: Array, axis: int) -> Any:
    """The first of the cells nearest each position, as a step in the padded frame, and its offset from there."""
    inside = at_most(at_least(positions, -0.5), geometry[axis, CELLS] - 0.5)  # NaN too comes out inside
    first = floor(inside - (geometry[axis, SIZE] / 2 - 1)) * geometry[axis, FOLLOWS]
    return to_int(first + geometry[axis, MARGIN]) * np.int32(geometry[axis, STRIDE]), first - inside


@subroutine
def lay_out(windows: Windows, start: int, scale: float, scratch: Scratch) -> int:
    """Fill the scratch arrays for the block that begins at `start`, and give its length."""
    rows, columns, amplitudes, geometry, table = windows
    corners, down, across, row_offsets, column_offsets = scratch
    count = min(BLOCK, rows.size - start)
    profile = int(geometry[ROW, PROFILE])
    for i in range(0, count, WIDTH):
        row_steps, offsets = _place(load(rows, start + i, 0), geometry, ROW)
        put(row_offsets, i, offsets)
        column_steps, offsets = _place(load(columns, start + i, 0), geometry, COLUMN)
        put(column_offsets, i, offsets)
        put(corners, i, row_steps + column_steps)
    if profile == TABLE:
        for cell in range(across.shape[0]):
            for i in range(0, count, WIDTH):
                put(
                    across, (cell, i), load(table, (cell, start + i), 0) if table.shape[1] > 1 else full(table[cell, 0])
                )
    else:
        _taps(row_offsets, count, profile, geometry[ROW, PROFILE_WIDTH], geometry[ROW, FOLLOWS] > 0, down)
        _taps(column_offsets, count, profile, geometry[COLUMN, PROFILE_WIDTH], geometry[COLUMN, FOLLOWS] > 0, across)
    for i in range(0, count, WIDTH):
        gain = load(amplitudes, start + i, 0) * scale
        for cell in range(down.shape[0]):
            put(down, (cell, i), gain if profile == TABLE else gain * get(down, (cell, i)))
    return count


@inline
def dimensions(geometry: Array) -> Dimensions:
    columns = int(geometry[COLUMN, SIZE])
    table_stride = columns if geometry[ROW, PROFILE] == TABLE else 0
    return Dimensions(int(geometry[ROW, SIZE]), columns, int(geometry[ROW, STRIDE]), table_stride)


@kernel
def make_scratch(geometry: Array) -> Scratch:
    size = dimensions(geometry)
    return Scratch(
        corners=np.empty(BLOCK, np.uint32),
        down=np.empty((size.rows, BLOCK), np.float32),
        across=np.empty(((size.rows - 1) * size.table_stride + size.columns, BLOCK), np.float32),
        row_offsets=np.empty(BLOCK, np.float32),
        column_offsets=np.empty(BLOCK, np.float32),
    )


@kernel
def patches(windows: Windows, corners: Array, response: Array) -> None:
    """Write out every particle's corner, and its response with a row for each cell of the window."""
    size = dimensions(windows.geometry)
    scratch = make_scratch(windows.geometry)
    for start in range(0, corners.size, BLOCK):
        for i in range(0, lay_out(windows, start, 1.0, scratch), WIDTH):
            store(corners, start + i, get(scratch.corners, i))
            for row in range(size.rows):
                for column in range(size.columns):
                    value = get(scratch.down, (row, i)) * get(scratch.across, (row * size.table_stride + column, i))
                    store(response, (row * size.columns + column, start + i), value)
