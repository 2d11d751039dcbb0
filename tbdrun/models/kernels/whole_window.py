"""Log likelihood ratios that are computed over a whole window: its cells are coupled, or are looked up in a table.

For a vector of particles, the loop writes out the window's cells z and the signal h in them, a vector for each cell,
and a formula goes over those. The type of a formula's constants picks it when the loop is compiled. The modules of
`models.noise.shared` give the equations.

`planes` holds up to four padded, flattened frames in noise units, in which NaN marks a cell with no evidence. `scale`
turns an amplitude into the same units, and `shape` is the gamma shape of the target's power, or 0 for a steady target.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from tbdrun.arrays import Array
from tbdrun.models.kernels.correlated_cells import CorrelatedComplex, CorrelatedPower, power_ratio, whitened_output
from tbdrun.models.kernels.geometry import RULED_OUT
from tbdrun.models.kernels.scan_to_scan import scan_ratio
from tbdrun.models.kernels.tables import (
    WIDE_LENGTH,
    find_on_curve,
    find_on_surface,
    find_on_wide_curve,
    read_curve,
    read_surface,
)
from tbdrun.models.kernels.texture_rules import SharedTexture, shared_texture_ratio
from tbdrun.models.kernels.windows import BLOCK, Windows, dimensions, in_frame, lay_out, make_scratch
from tbdrun.numerics.jit import inline, kernel
from tbdrun.numerics.simd import WIDTH, full, magnitude, sqrt, to_int, where
from tbdrun.numerics.simd_memory import gather, gather_fours, get, load, put, store
from tbdrun.numerics.special import at_least, i0e_squared, log, total

SPARE_CELLS = 3  # kernels read four cells at a time


class Coherent(NamedTuple):
    """A target with one unknown phase and one power in complex Gaussian noise. The planes are Re z and Im z."""

    scale: float
    shape: float


class ScanToScan(NamedTuple):
    """A Swerling target with one power in all its cells, after detection. The plane is twice the envelope."""

    scale: float
    shape: float


class MultiLook(NamedTuple):
    """A target in the mean power of several looks.

    The plane is their summed power, or for a steady target twice `looks` times the root of their mean.
    """

    scale: float
    shape: float
    looks: float
    table: Array


class CompoundEnvelope(NamedTuple):
    """A target of unknown phase in compound-Gaussian clutter with a texture for each cell.

    The planes are the envelope and its `clutter_only_densities`.
    """

    scale: float
    shape: float
    table: Array


class Sirv(NamedTuple):
    """A target of known phase in complex SIRV clutter with a texture for each cell.

    The planes are those of `sirv_planes`, and the table has log h_2n against a group's energy, for each group size n.
    """

    scale: float
    table: Array


class GroupedSirv(NamedTuple):
    """A target as in `Sirv`, where several cells share a texture."""

    scale: float
    table: Array


class GaussMarkov(NamedTuple):
    """A target in a separable first-order Gauss-Markov random field.

    The planes are the precision matrix times the frame, and the diagonal of each axis's precision matrix. All are in
    units in which neighbours have minus their correlation as their entry.
    """

    scale: float
    down: float  # the correlation between rows
    across: float  # and between columns


class WindowCells(NamedTuple):
    """A vector for each cell of the window, from each plane and from the signal, and room for table indices.

    `offsets` has a vector for each axis, which runs from the particles to their windows' first cells.
    """

    first: Array
    second: Array
    third: Array
    fourth: Array
    signal: Array
    indices: Array
    offsets: Array
    size: int
    line: int  # the step from one line of the window to the next


def _coherent(formula: Any, cells: Any) -> Any:
    real = imaginary = energy = full(0.0)
    for at in range(0, cells.size, WIDTH):
        z = get(cells.first, at)
        h = where(z == z, get(cells.signal, at), 0)
        real += where(z == z, h * z, 0)
        imaginary += where(z == z, h * get(cells.second, at), 0)
        energy += h * h
    return _unknown_phase(formula, real * real + imaginary * imaginary, energy)


def _correlated_complex(formula: Any, cells: Any) -> Any:
    real, imaginary, gain = whitened_output(formula, cells)
    if formula.has_phase:
        return gain * (2 * real - gain)
    return _unknown_phase(formula, gain * gain * (real * real + imaginary * imaginary), gain * gain)


def _correlated_power(formula: Any, cells: Any) -> Any:
    return power_ratio(formula, cells)


@inline
def _unknown_phase(formula: Any, output: Any, energy: Any) -> Any:
    """Return the log ratio of `shared.coherent`, from a matched filter's output power and the signal's energy."""
    if not formula.shape:
        x = 2 * sqrt(output)
        return x - energy + 0.5 * log(i0e_squared(x))
    u = output / (formula.shape + energy)
    return u + (formula.shape - 1) * log(1 + u) - formula.shape * log(1 + energy / formula.shape)


def _scan_to_scan(formula: Any, cells: Any) -> Any:
    return scan_ratio(cells.first, cells.signal, cells.size, formula.shape)


def _multi_look(formula: Any, cells: Any) -> Any:
    """Return the multi-look log ratio. The table holds the log of the hypergeometric function of x, less x."""
    terms = full(0.0)
    for at in range(0, cells.size, WIDTH):
        z = get(cells.first, at)
        h = where(z == z, magnitude(get(cells.signal, at)), 0)
        if formula.shape:
            s = h * h * (1 / formula.shape)
            x = at_least(z, 0) * (s / (1 + s))
            terms += x - (formula.shape * formula.looks) * log(1 + s)
        else:
            x = at_least(z * h, 0)
            terms += x - formula.looks * h * h
        put(cells.first, at, find_on_curve(x, cells.indices, at))
    if formula.shape != 1:  # that function is the exponential
        for at in range(0, cells.size, WIDTH):
            terms += read_curve(formula.table, cells.indices, at, get(cells.first, at))
    return terms


def _compound_envelope(formula: Any, cells: Any) -> Any:
    """Return the log ratio of envelopes in compound-Gaussian clutter, from a table of log densities.

    The table is over z² and h², or for a steady target over (z - h)² and z h, where its ridge lies along an edge.
    """
    for at in range(0, cells.size, WIDTH):
        z = get(cells.first, at)
        h = magnitude(get(cells.signal, at))
        if formula.shape:
            down, across = find_on_surface(z * z, h * h, cells.indices, at)
        else:
            down, across = find_on_surface((z - h) * (z - h), z * h, cells.indices, at)
        put(cells.first, at, down)
        put(cells.signal, at, across)
    terms = full(0.0)
    for at in range(0, cells.size, WIDTH):
        density = read_surface(formula.table, cells.indices, at, get(cells.first, at), get(cells.signal, at))
        without = get(cells.second, at)
        terms += where(without == without, density - without, 0)
    return terms


def _shared_texture(formula: Any, cells: Any) -> Any:
    return shared_texture_ratio(formula, cells)


def _sirv(formula: Any, cells: Any) -> Any:
    for at in range(0, cells.size, WIDTH):
        rest = get(cells.first, at) - get(cells.signal, at)
        put(cells.first, at, find_on_wide_curve(rest * rest + get(cells.second, at), 0, cells.indices, at))
    return _log_density_changes(formula, cells)


def _grouped_sirv(formula: Any, cells: Any) -> Any:
    """Return the SIRV log ratio. A group counts at its last cell in the window, with its earlier cells' changes."""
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
    return _log_density_changes(formula, cells)


@inline
def _log_density_changes(formula: Any, cells: Any) -> Any:
    terms = full(0.0)
    for at in range(0, cells.size, WIDTH):
        without = get(cells.third, at)
        density = read_curve(formula.table, cells.indices, at, get(cells.first, at))
        terms += where(without == without, density - without, 0)
    return terms


def _gauss_markov(formula: Any, cells: Any) -> Any:
    """Return h' P z - h' P h / 2, where each cell takes the entries of P that link it to the cells before it."""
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
            linked = 0.5 * down * across * h - (formula.across * down * left + formula.down * across * upper)
            terms += where(whitened == whitened, h * (whitened - linked), 0)
            terms -= (formula.down * formula.across) * (h * upper_left + left * upper)
            left = h
            upper_left = upper
    return terms


_FORMULAS = {
    Coherent: _coherent,
    CorrelatedComplex: _correlated_complex,
    CorrelatedPower: _correlated_power,
    ScanToScan: _scan_to_scan,
    MultiLook: _multi_look,
    CompoundEnvelope: _compound_envelope,
    SharedTexture: _shared_texture,
    Sirv: _sirv,
    GroupedSirv: _grouped_sirv,
    GaussMarkov: _gauss_markov,
}


def _window_ratio(formula: Any, cells: Any) -> Any:
    """Stand for the function of the formula's type, which `_choose` substitutes in compiled code."""


@overload(_window_ratio, jit_options={"forceinline": True, "error_model": "numpy", "_nrt": False})  # type: ignore[untyped-decorator]
def _choose(formula: Any, cells: Any) -> Any:
    return _FORMULAS[formula.instance_class]


@inline
def _fetch(planes: Array, shift: int, scratch: Any, particle: int, columns: int, out: Array, row: int) -> None:
    """Gather one plane's window cells into a row of `out`. What runs past a line's end is overwritten by the next."""
    for line in range(scratch.starts.size):
        start = shift + scratch.starts[line]
        for column in range(0, columns - 1, 4):
            values = gather_fours(planes, scratch.corners, particle, start + column)
            for k in range(4):
                put(out, (row, (line * columns + column + k) * WIDTH), values[k])
        if columns % 4 == 1:  # as in the usual window of five
            last = gather(planes[start + columns - 1 :], scratch.corners, particle)
            put(out, (row, (line * columns + columns - 1) * WIDTH), last)


@kernel
def whole_window_ratios(formula: Any, count: int, planes: Array, fields: Any, out: Array) -> int:
    """Fill `out` (n,) with log ratios from `count` planes, and return the number of particles beyond the frame.

    Those get RULED_OUT. `fields` are those of `Windows`, as in `window_ratios`.
    """
    windows = Windows(*fields)
    scratch = make_scratch(windows.geometry)
    lines, columns, table_stride = dimensions(windows.geometry)
    size = lines * columns * WIDTH
    rows = np.empty((6, size + SPARE_CELLS * WIDTH), np.float32)
    signal = rows[4]
    indices = np.empty(size, np.uint32)
    offsets = np.empty(len(windows.geometry) * WIDTH, np.float32)
    cells = WindowCells(rows[0], rows[1], rows[2], rows[3], signal, indices, offsets, size, columns * WIDTH)
    plane_size = (planes.size - SPARE_CELLS) // count
    outside = full(0.0)
    for start in range(0, out.size, BLOCK):
        for i in range(0, lay_out(windows, start, formula.scale, scratch), WIDTH):
            for plane in range(count):
                _fetch(planes, plane * plane_size, scratch, i, columns, rows, plane)
            for line in range(lines):
                down = get(scratch.down, (line, i))
                for column in range(columns):
                    across = get(scratch.across, (line * table_stride + column, i))
                    put(signal, (line * columns + column) * WIDTH, down * across)
            if windows.gains.size:
                _fetch(windows.gains, 0, scratch, i, columns, rows, 5)
                for at in range(0, size, WIDTH):
                    put(signal, at, get(signal, at) * get(rows, (5, at)))
            for axis in range(len(windows.positions)):
                put(offsets, axis * WIDTH, get(scratch.offsets, (axis, i)))
            inside = in_frame(windows.positions, start + i, windows.geometry)
            store(out, start + i, where(inside, _window_ratio(formula, cells), RULED_OUT))
            outside += where(inside, 0, 1)
    return min(int(total(outside)), out.size)


@kernel
def clutter_only_densities(table: Array, envelopes: Array, out: Array) -> None:
    """Fill `out` with the table's own log density at zero signal, so that a cell with no signal adds exactly 0."""
    indices = np.empty(WIDTH, np.uint32)
    for i in range(0, envelopes.size, WIDTH):
        z = load(envelopes, i, 0)
        down, across = find_on_surface(z * z, full(0.0), indices, 0)
        store(out, i, where(z == z, read_surface(table, indices, 0, down, across), z))
