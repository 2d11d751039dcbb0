"""Log likelihood ratios of laws that take a whole window at once, or that look their cells up in a table.

For a vector of particles, the loop writes out the window's cells and the response in them, a vector for each cell,
and the law goes over those. `planes` holds one or two padded, flattened frames in noise units, in which NaN marks a
cell with no evidence. `scale` turns an amplitude into the same units, and `shape` is that of the gamma law of the
target's power, or 0 for a steady target.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from tbdrun.arrays import Array
from tbdrun.models.kernels.geometry import RULED_OUT
from tbdrun.models.kernels.scans import scan_ratio
from tbdrun.models.kernels.tables import find_on_curve, find_on_surface, read_curve, read_surface
from tbdrun.models.kernels.windows import BLOCK, Windows, dimensions, in_frame, lay_out, make_scratch
from tbdrun.numerics.jit import inline, kernel
from tbdrun.numerics.simd import WIDTH, full, magnitude, sqrt, where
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


class Cells(NamedTuple):
    """A vector for each cell of the window, from each plane and from the response, and room for a law's own."""

    first: Array
    second: Array
    signal: Array
    indices: Array
    size: int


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


_LAWS = {Coherent: _coherent, Scan: _scan, Looks: _looks, Spiky: _spiky}


def _pool(law: Any, cells: Any) -> Any:
    """Stands for the function of the law's type, in compiled code."""


@overload(_pool, jit_options={"forceinline": True, "error_model": "numpy", "_nrt": False})  # type: ignore[untyped-decorator]
def _choose(law: Any, cells: Any) -> Any:
    return _LAWS[law.instance_class]


@inline
def _fetch(planes: Array, shift: int, scratch: Any, particle: int, columns: int, out: Array) -> None:
    """What runs past the end of a line is overwritten by the next."""
    for line in range(scratch.starts.size):
        for column in range(0, columns, 4):
            values = gather_fours(planes, scratch.corners, particle, shift + scratch.starts[line] + column)
            for k in range(4):
                put(out, (line * columns + column + k) * WIDTH, values[k])


@kernel
def pooled_ratios(law: Any, count: int, planes: Array, fields: Any, out: Array) -> int:
    """As `window_ratios`, for `count` planes."""
    windows = Windows(*fields)
    scratch = make_scratch(windows.geometry)
    lines, columns, table_stride = dimensions(windows.geometry)
    size = lines * columns * WIDTH
    rows = np.empty((3, size + SPARE_CELLS * WIDTH), np.float32)
    first, second, signal = rows[0], rows[1], rows[2]
    cells = Cells(first, second, signal, np.empty(size, np.uint32), size)
    outside = full(0.0)
    for start in range(0, out.size, BLOCK):
        for i in range(0, lay_out(windows, start, law.scale, scratch), WIDTH):
            _fetch(planes, 0, scratch, i, columns, first)
            if count > 1:
                _fetch(planes, (planes.size - SPARE_CELLS) // count, scratch, i, columns, second)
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
