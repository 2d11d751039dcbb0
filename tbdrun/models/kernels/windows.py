"""Each particle's window: where it lies in the padded frame, and the response in its cells.

Particles go through in blocks that stay in the first-level cache. For a block, `lay_out` fills `corners`, and taps
such that the response in cell c of the window's line r is down[r] * across[r * table_stride + c]. A line runs along
the last axis, so with two axes it is a row.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from tbdrun.arrays import COLUMN, HIGH, LAYER, LOW, ROW, Array, Positions
from tbdrun.numerics.jit import inline, kernel, subroutine
from tbdrun.numerics.simd import WIDTH, floor, full, magnitude, to_int, where
from tbdrun.numerics.simd_memory import get, load, put, store
from tbdrun.numerics.special import at_least, at_most, central_sinc, exp, sinc

BLOCK = 128
POLYNOMIAL_TERMS = 7
TABLE, SINC, GAUSSIAN, POLYNOMIAL = range(4)  # where the taps come from
# The columns of `geometry`, which has a row for each axis. Before them, LOW and HIGH hold the frame's edges.
# In place of a width, a POLYNOMIAL profile has its first row in `table`.
SIZE, FOLLOWS, MARGIN, STRIDE, PROFILE, PROFILE_WIDTH, PERIOD = range(2, 9)
LAST = -1  # the axis along which lines run


class Windows(NamedTuple):
    """The windows of some particles.

    `table` (window cells, n or 1) holds the response where the profile is TABLE. For a POLYNOMIAL profile, each of its
    rows has the coefficients of one tap, from the highest power down, in the particle's position within its cell.
    `gains` is a padded plane that multiplies the response in each cell, or is empty.
    """

    positions: Positions
    amplitudes: Array
    geometry: Array
    table: Array
    gains: Array


class WindowScratch(NamedTuple):
    """The arrays that `lay_out` fills for one block. The offsets run from each particle to its window's first cell.

    `starts` are the steps from a corner to each line in the padded frame, and `spare` holds the taps of a third axis.
    """

    corners: Array
    down: Array
    across: Array
    offsets: Array
    spare: Array
    starts: Array


class Dimensions(NamedTuple):
    """A window's size, and the step from line to line in `WindowScratch.across`."""

    lines: int
    columns: int
    table_stride: int


@subroutine
def _taps(offsets: Array, count: int, profile: int, width: float, follows: bool, out: Array) -> None:
    """Fill `out` (size, BLOCK) with one axis's PSF in each cell of a window that starts `offsets` from the particle."""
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


@subroutine
def _polynomial_taps(offsets: Array, count: int, coefficients: Array, first_row: int, out: Array) -> None:
    """Do as `_taps` for a POLYNOMIAL profile."""
    size = out.shape[0]
    for cell in range(size):
        row = first_row + cell
        for i in range(0, count, WIDTH):
            within = get(offsets, i) + (size - 1) / 2
            tap = full(coefficients[row, 0])
            for power in range(1, POLYNOMIAL_TERMS):
                tap = tap * within + coefficients[row, power]
            put(out, (cell, i), tap)


@inline
def first_cells(positions: Any, geometry: Array, axis: int) -> Any:
    """Return the window's first cell on one axis, as a step in the padded frame, and its offset from the position."""
    low, high, period = geometry[axis, LOW], geometry[axis, HIGH], geometry[axis, PERIOD]
    if period:
        positions = positions - period * floor((positions + 0.5) * (1 / period))
        low, high = -0.5, period - 0.5
    inside = at_most(at_least(positions, low), high)  # NaN too comes out inside
    first = floor(inside - (geometry[axis, SIZE] / 2 - 1)) * geometry[axis, FOLLOWS]
    return to_int(first + geometry[axis, MARGIN]) * np.int32(geometry[axis, STRIDE]), first - inside


@subroutine
def lay_out(windows: Windows, start: int, scale: float, scratch: WindowScratch) -> int:
    """Fill the scratch arrays for the block that begins at `start`, and return its length."""
    positions, amplitudes, geometry, table, _ = windows
    corners, down, across, offsets, spare, _ = scratch
    count = min(BLOCK, amplitudes.size - start)
    profile = int(geometry[ROW, PROFILE])
    for i in range(0, count, WIDTH):
        corner = full(0)
        for axis in range(len(positions)):
            steps, offset = first_cells(load(positions[axis], start + i, 0), geometry, axis)
            put(offsets, (axis, i), offset)
            corner += steps
        put(corners, i, corner)
    if profile == TABLE:
        for cell in range(across.shape[0]):
            for i in range(0, count, WIDTH):
                put(
                    across, (cell, i), load(table, (cell, start + i), 0) if table.shape[1] > 1 else full(table[cell, 0])
                )
    else:
        for axis in range(len(positions)):
            out = down[: int(geometry[ROW, SIZE])] if axis == ROW else across if axis == len(positions) - 1 else spare
            width = geometry[axis, PROFILE_WIDTH]
            if geometry[axis, PROFILE] == POLYNOMIAL:
                _polynomial_taps(offsets[axis], count, table, int(width), out)
            else:
                _taps(offsets[axis], count, int(geometry[axis, PROFILE]), width, geometry[axis, FOLLOWS] > 0, out)
        if len(positions) > LAYER:
            for line in range(len(down) - 1, -1, -1):  # backwards, so that a row's taps are read before they are lost
                row, column = divmod(line, len(spare))
                for i in range(0, count, WIDTH):
                    put(down, (line, i), get(down, (row, i)) * get(spare, (column, i)))
    for i in range(0, count, WIDTH):
        gain = load(amplitudes, start + i, 0) * scale
        for cell in range(down.shape[0]):
            put(down, (cell, i), gain if profile == TABLE else gain * get(down, (cell, i)))
    return count


@inline
def _lines_a_row(geometry: Array) -> int:
    return int(geometry[COLUMN, SIZE]) if len(geometry) > LAYER else 1


@inline
def dimensions(geometry: Array) -> Dimensions:
    columns = int(geometry[LAST, SIZE])
    table_stride = columns if geometry[ROW, PROFILE] == TABLE else 0
    return Dimensions(int(geometry[ROW, SIZE]) * _lines_a_row(geometry), columns, table_stride)


@inline
def in_frame(positions: Positions, at: int, edges: Array) -> Any:
    """Return the mask of which particles of the vector at `at` lie in the frame. Lanes past the last are inside.

    `edges` has a row for each axis and the columns LOW and HIGH, as a window's `geometry` does.
    """
    inside = full(0.0) == 0
    for axis in range(len(positions)):
        values = load(positions[axis], at, edges[axis, LOW])
        inside = inside & (values >= edges[axis, LOW]) & (values <= edges[axis, HIGH])
    return inside


@register_jitable  # type: ignore[untyped-decorator]
def make_scratch(geometry: Array) -> WindowScratch:
    size = dimensions(geometry)
    starts = np.empty(size.lines, np.int64)
    for row in range(int(geometry[ROW, SIZE])):
        for column in range(_lines_a_row(geometry)):
            step = row * geometry[ROW, STRIDE] + column * geometry[COLUMN, STRIDE]
            starts[row * _lines_a_row(geometry) + column] = int(step)
    taps = np.empty((len(geometry) + _lines_a_row(geometry), BLOCK), np.float32)
    return WindowScratch(
        corners=np.empty(BLOCK, np.uint32),
        down=np.empty((size.lines, BLOCK), np.float32),
        across=np.empty(((size.lines - 1) * size.table_stride + size.columns, BLOCK), np.float32),
        offsets=taps[: len(geometry)],
        spare=taps[len(geometry) :],
        starts=starts,
    )


@kernel
def patches(windows: Windows, corners: Array, response: Array) -> None:
    """Fill `corners` (n,) with each window's first cell, and `response` (window cells, n) with the signal in it."""
    size = dimensions(windows.geometry)
    scratch = make_scratch(windows.geometry)
    for start in range(0, corners.size, BLOCK):
        for i in range(0, lay_out(windows, start, 1.0, scratch), WIDTH):
            store(corners, start + i, get(scratch.corners, i))
            for row in range(size.lines):
                for column in range(size.columns):
                    value = get(scratch.down, (row, i)) * get(scratch.across, (row * size.table_stride + column, i))
                    store(response, (row * size.columns + column, start + i), value)


@kernel
def scale_into(image: Array, scale: float, plane: Array, origin: int, stride: int) -> None:
    """Write a frame of two axes, times `scale`, into its padded plane."""
    rows, columns = image.shape
    for row in range(rows):
        line = plane[origin + row * stride : origin + row * stride + columns]
        for i in range(0, columns, WIDTH):
            store(line, i, load(image, (row, i), 0) * scale)


@kernel
def close_seam(plane: Array, lines: int, cells: int, margin: int, stride: int) -> None:
    """Fill the margins of an axis from its other end, in a flat plane that has this many `lines` along it."""
    for line in range(lines):
        first = line * (cells + 2 * margin) * stride
        for i in range(first, first + margin * stride):
            plane[i] = plane[i + cells * stride]
            plane[i + (cells + margin) * stride] = plane[i + margin * stride]
