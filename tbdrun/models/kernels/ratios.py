"""Log likelihood ratios of independent cells, summed over each particle's window.

`plane` is a padded, flattened frame in noise units, in which NaN marks a cell with no evidence. `scale` turns an
amplitude into the same units. The loop is written once. A formula takes a cell z and the signal h in it, and updates a
sum of terms and a product of factors whose log is added at the end, so that one log serves many cells.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from tbdrun.arrays import Array
from tbdrun.models.kernels.geometry import RULED_OUT
from tbdrun.models.kernels.windows import BLOCK, Windows, dimensions, in_frame, lay_out, make_scratch
from tbdrun.numerics.jit import kernel
from tbdrun.numerics.simd import WIDTH, full, magnitude, where
from tbdrun.numerics.simd_memory import gather_fours, get, load, put, store
from tbdrun.numerics.special import LN2, at_least, i0e_squared, log, split, total


# Each of these types picks the function of its name below, when the loop is compiled.
class Gaussian(NamedTuple):
    scale: float


class Matched(NamedTuple):
    scale: float


class Rician(NamedTuple):
    scale: float


class Swerling1(NamedTuple):
    scale: float


class Swerling3(NamedTuple):
    scale: float


def _gaussian(formula: Any, z: Any, h: Any, terms: Any, product: Any) -> Any:
    """Add the Gaussian log ratio, z h - h² / 2."""
    return terms + where(z == z, h * (z - 0.5 * h), 0), product


def _matched(formula: Any, z: Any, h: Any, terms: Any, product: Any) -> Any:
    """Add the matched filter's z h, and h² in place of a factor. Their sums give the ratio at any amplitude."""
    return terms + where(z == z, h * z, 0), product + where(z == z, h * h, 0)


def _rician(formula: Any, z: Any, h: Any, terms: Any, product: Any) -> Any:
    """Add the Rician log ratio, log I0(2 z h) - h². The plane holds 2 z, and the factor is the true one squared."""
    h = where(z == z, magnitude(h), 0)
    x = at_least(z * h, 0)
    return terms + (x - h * h), product * i0e_squared(x)


def _swerling1(formula: Any, z: Any, h: Any, terms: Any, product: Any) -> Any:
    """Add the log of the Swerling 1 ratio exp(u) / (1 + s), with s = h² and u = z s / (1 + s) for a power z."""
    s = where(z == z, h * h, 0)
    inverse = 1 / (1 + s)
    return terms + at_least(z, 0) * (s * inverse), product * at_least(inverse, 1e-9)


def _swerling3(formula: Any, z: Any, h: Any, terms: Any, product: Any) -> Any:
    """Add the log of the Swerling 3 ratio exp(u) (1 + u) / (1 + s)², with s = h² / 2 and u as for Swerling 1."""
    s = where(z == z, 0.5 * h * h, 0)
    inverse = 1 / (1 + s)
    u = at_least(z, 0) * (s * inverse)
    mantissa, exponent = split(product * (1 + u) * inverse * inverse)
    return terms + u + LN2 * exponent, mantissa


_FORMULAS = {Gaussian: _gaussian, Matched: _matched, Rician: _rician, Swerling1: _swerling1, Swerling3: _swerling3}


def _add_cell(formula: Any, z: Any, h: Any, terms: Any, product: Any) -> Any:
    """Stand for the function of the formula's type, which `_choose` substitutes in compiled code."""


@overload(_add_cell, jit_options={"forceinline": True})  # type: ignore[untyped-decorator]
def _choose(formula: Any, z: Any, h: Any, terms: Any, product: Any) -> Any:
    return _FORMULAS[formula.instance_class]


@kernel
def window_ratios(formula: Any, log_factor: float, plane: Array, fields: Any, out: Array) -> int:
    """Fill `out` (n,) with log ratios, and return the number of particles beyond the frame, which get RULED_OUT.

    `log_factor` multiplies the log of the product of the factors, and is 0 for a formula without any. `fields` are
    those of `Windows` in a plain tuple, which numba takes from Python a microsecond sooner. If `out` is (2 n,), its
    second half gets the product less 1, which is Σh² for `Matched`.

    The loops are short and take turns, because one long loop runs out of registers.
    """
    windows = Windows(*fields)
    scratch = make_scratch(windows.geometry)
    lines, columns, table_stride = dimensions(windows.geometry)
    values = np.empty(4 * BLOCK, np.float32)
    gains = np.empty(4 * BLOCK, np.float32)
    has_gains = windows.gains.size > 0
    sums = np.empty(2 * BLOCK, np.float32)
    outside = full(0.0)
    particles = windows.amplitudes.size
    for start in range(0, particles, BLOCK):
        count = lay_out(windows, start, formula.scale, scratch)
        for i in range(0, count, WIDTH):
            put(sums, i, full(0.0))
            put(sums, BLOCK + i, full(1.0))
        for row in range(lines):
            first = scratch.starts[row]
            for column in range(0, columns, 4):
                for i in range(0, count, WIDTH):
                    z = gather_fours(plane, scratch.corners, i, first + column)
                    for k in range(4):
                        put(values, k * BLOCK + i, z[k])
                for i in range(0, count if has_gains else 0, WIDTH):
                    z = gather_fours(windows.gains, scratch.corners, i, first + column)
                    for k in range(4):
                        put(gains, k * BLOCK + i, z[k])
                for k in range(min(4, columns - column)):
                    for i in range(0, count, WIDTH):
                        h = get(scratch.down, (row, i)) * get(scratch.across, (row * table_stride + column + k, i))
                        if has_gains:
                            h *= get(gains, k * BLOCK + i)
                        terms, product = _add_cell(
                            formula, get(values, k * BLOCK + i), h, get(sums, i), get(sums, BLOCK + i)
                        )
                        put(sums, i, terms)
                        put(sums, BLOCK + i, product)
                if log_factor:  # move the exponent into the sum before the product can underflow
                    for i in range(0, count, WIDTH):
                        product, exponent = split(get(sums, BLOCK + i))
                        put(sums, i, get(sums, i) + (log_factor * LN2) * exponent)
                        put(sums, BLOCK + i, product)
        for i in range(0, count, WIDTH):
            ratio = get(sums, i) + log_factor * log(get(sums, BLOCK + i)) if log_factor else get(sums, i)
            inside = in_frame(windows.positions, start + i, windows.geometry)
            store(out[:particles], start + i, where(inside, ratio, RULED_OUT))
            if out.size > particles:
                store(out, particles + start + i, get(sums, BLOCK + i) - 1)
            outside += where(inside, 0, 1)
    return min(int(total(outside)), particles)


@kernel
def sliding_ratios(formula: Any, log_factor: float, plane: Array, steps: Array, signal: Array, out: Array) -> None:
    """Fill `out` with the log ratio of the `signal` in plane[i + steps], wherever the rising `steps` stay in it."""
    for i in range(-steps[0], plane.size - steps[-1], WIDTH):
        terms = full(0.0)
        product = full(1.0)
        for k in range(steps.size):
            terms, product = _add_cell(formula, load(plane, i + steps[k], 0), full(signal[k]), terms, product)
            if log_factor and k % 4 == 3:  # before the product can underflow
                product, exponent = split(product)
                terms += (log_factor * LN2) * exponent
        store(out, i, terms + log_factor * log(product) if log_factor else terms)


@kernel
def stamp_ratios(plane: Array, stride: int, cells: Array, signal: Array, out: Array) -> None:
    """Fill `out` (rows, columns) with the Gaussian log ratio of one signal moved to each cell. It needs no gather."""
    for row in range(len(out)):
        for column in range(0, out.shape[1], WIDTH):
            terms = full(0.0)
            for k in range(cells.size):
                z = load(plane, row * stride + column + cells[k], 0)
                h = full(signal[k])
                terms += where(z == z, h * (z - 0.5 * h), 0)
            store(out, (row, column), terms)


@kernel
def gaussian_map(frames: Array, template: Array, anchor_row: int, anchor_column: int, precision: float) -> Array:
    """Return the Gaussian log ratio of a target in every cell, in float64, as (frames, rows, columns)."""
    count, rows, columns = frames.shape
    total = np.zeros(frames.shape)
    for frame in range(count):
        for row in range(rows):
            for i in range(max(anchor_row - row, 0), min(template.shape[0], rows + anchor_row - row)):
                for j in range(template.shape[1]):
                    shift = j - anchor_column
                    h = template[i, j]
                    values = frames[frame, row + i - anchor_row, max(shift, 0) :]
                    sums = total[frame, row, max(-shift, 0) :]
                    for k in range(columns - abs(shift)):
                        sums[k] += precision * h * (values[k] - 0.5 * h) if values[k] == values[k] else 0.0
    return total
