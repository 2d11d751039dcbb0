"""Log likelihood ratios of laws that take a whole window at once, or that look their cells up in a table.

For a vector of particles, the loop writes out the window's cells and the response in them, a vector for each cell,
and the law goes over those. `planes` holds up to four padded, flattened frames in noise units, in which NaN marks a
cell with no evidence. `scale` turns an amplitude into the same units, and `shape` is that of the gamma law of the
target's power, or 0 for a steady target.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from tbdrun.arrays import Array
from tbdrun.models.kernels.geometry import RULED_OUT
from tbdrun.models.kernels.scans import scan_ratio
from tbdrun.models.kernels.tables import (
    WIDE_LENGTH,
    find_on_curve,
    find_on_surface,
    find_on_wide_curve,
    read_curve,
    read_surface,
)
from tbdrun.models.kernels.windows import BLOCK, Windows, dimensions, in_frame, lay_out, make_scratch
from tbdrun.numerics.jit import inline, kernel
from tbdrun.numerics.simd import WIDTH, full, magnitude, sqrt, to_int, where
from tbdrun.numerics.simd_memory import gather_fours, get, load, put, store
from tbdrun.numerics.special import at_least, i0e_squared, log, total

SPARE_CELLS = 3  # kernels read four cells at a time


class Coherent(NamedTuple):
    """The planes are the real and the imaginary parts. The target has one unknown phase, and one power."""

    scale: float
    shape: float


class Scan(NamedTuple):
    """The plane is twice the envelope. The target has one power."""

    scale: float
    shape: float


class Looks(NamedTuple):
    """The plane is the summed power of the looks; for a steady target, twice `looks` times the root of their mean."""

    scale: float
    shape: float
    looks: float
    table: Array


class Spiky(NamedTuple):
    """The planes are the envelope and its log density without a target, as `spiky_densities` gives it."""

    scale: float
    shape: float
    table: Array


class Spherical(NamedTuple):
    """The planes are those of `spherical_planes`, and the table has log h of a group's energy, for each size."""

    scale: float
    table: Array


class Grouped(NamedTuple):
    """The same, where several cells share a texture."""

    scale: float
    table: Array


class Autoregressive(NamedTuple):
    """The planes are the precision matrix times the frame, and the diagonals of that of each axis.

    All are in units in which neighbours have the entry -`rho`.
    """

    scale: float
    rho: float


class Cells(NamedTuple):
    """A vector for each cell of the window, from each plane and from the response, and room for a law's own."""

    first: Array
    second: Array
    third: Array
    fourth: Array
    signal: Array
    indices: Array
    size: int
    line: int  # the step from one line of the window to the next


def _coherent(law: Any, cells: Any) -> Any:
    real = imaginary = energy = full(0.0)
    for at in range(0, cells.size, WIDTH):
        z = get(cells.first, at)
        h = where(z == z, get(cells.signal, at), 0)
        real += where(z == z, h * z, 0)
        imaginary += where(z == z, h * get(cells.second, at), 0)
        energy += h * h
    output = real * real + imaginary * imaginary
    if not law.shape:
        x = 2 * sqrt(output)
        return x - energy + 0.5 * log(i0e_squared(x))
    u = output / (law.shape + energy)
    return u + (law.shape - 1) * log(1 + u) - law.shape * log(1 + energy / law.shape)


def _scan(law: Any, cells: Any) -> Any:
    return scan_ratio(cells.first, cells.signal, cells.size, law.shape)


def _looks(law: Any, cells: Any) -> Any:
    """The table holds the log of the hypergeometric function of x, less x."""
    terms = full(0.0)
    for at in range(0, cells.size, WIDTH):
        z = get(cells.first, at)
        h = where(z == z, magnitude(get(cells.signal, at)), 0)
        if law.shape:
            s = h * h * (1 / law.shape)
            x = at_least(z, 0) * (s / (1 + s))
            terms += x - (law.shape * law.looks) * log(1 + s)
        else:
            x = at_least(z * h, 0)
            terms += x - law.looks * h * h
        put(cells.first, at, find_on_curve(x, cells.indices, at))
    if law.shape != 1:  # that function is the exponential
        for at in range(0, cells.size, WIDTH):
            terms += read_curve(law.table, cells.indices, at, get(cells.first, at))
    return terms


def _spiky(law: Any, cells: Any) -> Any:
    """The table is over z² and h², or for a steady target over (z - h)² and z h, where its ridge lies along an edge."""
    for at in range(0, cells.size, WIDTH):
        z = get(cells.first, at)
        h = magnitude(get(cells.signal, at))
        if law.shape:
            down, across = find_on_surface(z * z, h * h, cells.indices, at)
        else:
            down, across = find_on_surface((z - h) * (z - h), z * h, cells.indices, at)
        put(cells.first, at, down)
        put(cells.signal, at, across)
    terms = full(0.0)
    for at in range(0, cells.size, WIDTH):
        density = read_surface(law.table, cells.indices, at, get(cells.first, at), get(cells.signal, at))
        without = get(cells.second, at)
        terms += where(without == without, density - without, 0)
    return terms


def _spherical(law: Any, cells: Any) -> Any:
    for at in range(0, cells.size, WIDTH):
        rest = get(cells.first, at) - get(cells.signal, at)
        put(cells.first, at, find_on_wide_curve(rest * rest + get(cells.second, at), 0, cells.indices, at))
    return _gains_in_density(law, cells)


def _grouped(law: Any, cells: Any) -> Any:
    """A group counts at its last cell within the window, with what the signal changed in its earlier ones."""
    for start in range(0, cells.size, cells.line):
        change = full(0.0)
        for at in range(start, start + cells.line, WIDTH):
            z = get(cells.first, at)
            h = where(z == z, get(cells.signal, at), 0)
            z = where(z == z, z, 0)
            marked = get(cells.fourth, at)
            others = at_least(get(cells.second, at) + change, 1e-6 * magnitude(change))  # less is only rounding
            starts = to_int(at_least(magnitude(marked) - 1, 0)) * WIDE_LENGTH
            put(cells.first, at, find_on_wide_curve((z - h) * (z - h) + others, starts, cells.indices, at))
            change = where(marked > 0, change + h * (h - 2 * z), 0)
            if at + WIDTH < start + cells.line:
                put(cells.third, at, where(marked > 0, np.nan, get(cells.third, at)))
    return _gains_in_density(law, cells)


@inline
def _gains_in_density(law: Any, cells: Any) -> Any:
    terms = full(0.0)
    for at in range(0, cells.size, WIDTH):
        without = get(cells.third, at)
        terms += where(without == without, read_curve(law.table, cells.indices, at, get(cells.first, at)) - without, 0)
    return terms


def _autoregressive(law: Any, cells: Any) -> Any:
    """h' P z - h' P h / 2, where each cell takes the entries that link it to the cells before it."""
    terms = full(0.0)
    for start in range(0, cells.size, cells.line):
        left = upper_left = full(0.0)
        for at in range(start, start + cells.line, WIDTH):
            whitened = get(cells.first, at)
            h = where(whitened == whitened, get(cells.signal, at), 0)
            put(cells.signal, at, h)
            upper = get(cells.signal, at - cells.line) if start else full(0.0)
            down = get(cells.second, at)
            across = get(cells.third, at)
            linked = 0.5 * down * across * h - law.rho * (down * left + across * upper)
            terms += where(whitened == whitened, h * (whitened - linked), 0)
            terms -= (law.rho * law.rho) * (h * upper_left + left * upper)
            left = h
            upper_left = upper
    return terms


_LAWS = {
    Coherent: _coherent,
    Scan: _scan,
    Looks: _looks,
    Spiky: _spiky,
    Spherical: _spherical,
    Grouped: _grouped,
    Autoregressive: _autoregressive,
}


def _pool(law: Any, cells: Any) -> Any:
    """Stands for the function of the law's type, in compiled code."""


@overload(_pool, jit_options={"forceinline": True, "error_model": "numpy", "_nrt": False})  # type: ignore[untyped-decorator]
def _choose(law: Any, cells: Any) -> Any:
    return _LAWS[law.instance_class]


@inline
def _fetch(planes: Array, shift: int, scratch: Any, particle: int, columns: int, out: Array, row: int) -> None:
    """What runs past the end of a line is overwritten by the next."""
    for line in range(scratch.starts.size):
        for column in range(0, columns, 4):
            values = gather_fours(planes, scratch.corners, particle, shift + scratch.starts[line] + column)
            for k in range(4):
                put(out, (row, (line * columns + column + k) * WIDTH), values[k])


@kernel
def pooled_ratios(law: Any, count: int, planes: Array, fields: Any, out: Array) -> int:
    """As `window_ratios`, for `count` planes."""
    windows = Windows(*fields)
    scratch = make_scratch(windows.geometry)
    lines, columns, table_stride = dimensions(windows.geometry)
    size = lines * columns * WIDTH
    rows = np.empty((5, size + SPARE_CELLS * WIDTH), np.float32)
    signal = rows[4]
    cells = Cells(rows[0], rows[1], rows[2], rows[3], signal, np.empty(size, np.uint32), size, columns * WIDTH)
    plane_size = (planes.size - SPARE_CELLS) // count
    outside = full(0.0)
    for start in range(0, out.size, BLOCK):
        for i in range(0, lay_out(windows, start, law.scale, scratch), WIDTH):
            for plane in range(count):
                _fetch(planes, plane * plane_size, scratch, i, columns, rows, plane)
            for line in range(lines):
                down = get(scratch.down, (line, i))
                for column in range(columns):
                    across = get(scratch.across, (line * table_stride + column, i))
                    put(signal, (line * columns + column) * WIDTH, down * across)
            inside = in_frame(windows.places, start + i, windows.geometry)
            store(out, start + i, where(inside, _pool(law, cells), RULED_OUT))
            outside += where(inside, 0, 1)
    return min(int(total(outside)), out.size)


@kernel
def spiky_densities(table: Array, envelopes: Array, out: Array) -> None:
    """The table's own value at no signal, so that a cell with no signal adds nothing."""
    indices = np.empty(WIDTH, np.uint32)
    for i in range(0, envelopes.size, WIDTH):
        z = load(envelopes, i, 0)
        down, across = find_on_surface(z * z, full(0.0), indices, 0)
        store(out, i, where(z == z, read_surface(table, indices, 0, down, across), z))
