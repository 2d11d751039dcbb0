"""Table look-ups whose knots are float32 numbers, so that a number's own bits give its bin and its offset in it.

One load fetches the four numbers that a bin needs. `models.noise.shared.tables` fills the tables.
"""

from typing import Any

from tbdrun.arrays import Array
from tbdrun.numerics.jit import inline
from tbdrun.numerics.simd import bits_of, full, to_float
from tbdrun.numerics.simd_memory import gather_fours, put
from tbdrun.numerics.special import at_least, at_most

_MANTISSA_BITS = 23
# A curve is cubic in each bin, over 1 + x.
CURVE_BITS = 3  # the bins of an octave are 2 to this power
CURVE_OCTAVES = 29
# A surface is bilinear in each bin, over FLOOR + x and Y_FIRST + y. Most of a window has a tiny y, and few bins for
# those keep what is in use within the second-level cache.
SURFACE_BITS = 4
SURFACE_OCTAVES = 44
FLOOR = 2.0**-20
Y_FIRST = 2.0**-14
_ROW_LENGTH = (SURFACE_OCTAVES << SURFACE_BITS) + 1
# A wide curve is the same over WIDE_FIRST + x.
WIDE_FIRST = 2.0**-40
WIDE_OCTAVES = 92
WIDE_LENGTH = 4 * (WIDE_OCTAVES << CURVE_BITS)

_WIDE_TOP = WIDE_FIRST * 2.0**WIDE_OCTAVES * (1 - 2.0**-24)
_CURVE_TOP = 2.0**CURVE_OCTAVES * (1 - 2.0**-24)
_SURFACE_TOP = FLOOR * 2.0**SURFACE_OCTAVES * (1 - 2.0**-24)


@inline
def find_bin(x: Any, first: float, top: float, bits: int) -> Any:
    """Return the bin of first + x, and the fraction of the way through it. NaN lands in the first; the last is open."""
    steps = bits_of(at_most(at_least(x + first, first), top)) - bits_of(full(first))
    width = 1 << (_MANTISSA_BITS - bits)
    return steps >> (_MANTISSA_BITS - bits), to_float(steps & (width - 1)) * (1 / width)


@inline
def find_on_curve(x: Any, indices: Array, at: int) -> Any:
    """Write the bins of x to `indices`, and return the fractions of the way through them."""
    index, fraction = find_bin(x, 1.0, _CURVE_TOP, CURVE_BITS)
    put(indices, at, index << 2)
    return fraction


@inline
def find_on_wide_curve(x: Any, starts: Any, indices: Array, at: int) -> Any:
    """Do as `find_on_curve` in a table of several wide curves, where each lane's begins at its one of `starts`."""
    index, fraction = find_bin(x, WIDE_FIRST, _WIDE_TOP, CURVE_BITS)
    put(indices, at, starts + (index << 2))
    return fraction


@inline
def read_curve(table: Array, indices: Array, at: int, fraction: Any) -> Any:
    """Return the curve's values in the bins that `find_on_curve` found."""
    constant, linear, square, cube = gather_fours(table, indices, at, 0)
    return constant + fraction * (linear + fraction * (square + fraction * cube))


@inline
def find_on_surface(x: Any, y: Any, indices: Array, at: int) -> Any:
    """Write the bins of (x, y) to `indices`, and return the fractions of the way down and across them."""
    row, down = find_bin(x, FLOOR, _SURFACE_TOP, SURFACE_BITS)
    column, across = find_bin(y, Y_FIRST, _SURFACE_TOP, SURFACE_BITS)
    put(indices, at, (row * _ROW_LENGTH + column) << 1)
    return down, across


@inline
def read_surface(table: Array, indices: Array, at: int, down: Any, across: Any) -> Any:
    """Return the surface's values in the bins that `find_on_surface` found."""
    left, left_rise, right, right_rise = gather_fours(table, indices, at, 0)
    left += down * left_rise
    return left + across * (right + down * right_rise - left)
