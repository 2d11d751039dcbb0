"""The likelihood ratio of a steady target in clutter envelopes that share a texture, by three-point Gauss rules.

With u = 1 / τ, a group of n cells has the residual energy e = Σ (z - h)², and x = 2 z h in each cell. Its density is

    ∫ u^n exp(-e u) Π i0e(x u) p(τ) dτ = h_k(e) E[u^(b/2) Π i0e(x u)],      h_k(e) = ∫ u^(k/2) exp(-e u) p(τ) dτ,

where k = 2 n - b for any b, and the mean is under the density that h_k normalises. i0e(x u) falls as u^(-1/2) in a
bright cell and is level in a dim one. So if b counts the bright cells, what is averaged is nearly constant, and three
nodes do. Tables give log h_k and the rule for each k and e. The error is under 0.03 in 99 groups of 100.
"""

from typing import Any, NamedTuple

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.kernels.tables import WIDE_LENGTH, find_on_wide_curve, read_curve
from tbdrun.numerics.jit import inline
from tbdrun.numerics.simd import WIDTH, bits_of, from_bits, full, magnitude, sqrt, to_int, where
from tbdrun.numerics.simd_memory import gather_fours, get, put
from tbdrun.numerics.special import LN2, at_least, i0e_squared, log, split

_BRIGHT = 0.6  # the x u at which log i0e is half as steep in log u as it ends
_PRIOR = 0.3  # cells of unit energy that steady a rough estimate of u


class SharedTexture(NamedTuple):
    """A steady target of unknown phase in compound-Gaussian clutter, where several cells share a texture.

    The planes are those of `sirv_planes`, with 2 n as the number of a group's curve. `table` has the wide curve of
    log h_k for each k from 1. For each of its bins `rules` has the middle node, the outer two as a pair, their weights
    as a pair, and the relative growth of the nodes across the bin.
    """

    scale: float
    table: Array
    rules: Array


def paired(first: Array, second: Array) -> Array:
    """Return float32 numbers whose halves hold these two, to 0.4%, so that one load fetches a whole rule."""
    upper, lower = ((values.astype(np.float32).view(np.uint32) + 0x8000) >> 16 for values in (first, second))
    return np.asarray((upper << 16 | lower).view(np.float32))


@inline
def _pair(packed: Any) -> Any:
    bits = bits_of(packed)
    return from_bits(bits >> 16 << 16), from_bits(bits << 16)


@inline
def _residual_energies(cells: Any, start: int) -> None:
    """Put x in place of z, and in place of the rest of a group's energy its e, as though it ended at that cell."""
    change = full(0.0)
    for at in range(start, start + cells.line, WIDTH):
        z = get(cells.first, at)
        h = where(z == z, magnitude(get(cells.signal, at)), 0)
        z = where(z == z, z, 0)
        others = at_least(get(cells.second, at) + change, 1e-6 * magnitude(change))  # less is only rounding
        put(cells.first, at, 2 * z * h)
        put(cells.second, at, (z - h) * (z - h) + others)
        change = where(get(cells.fourth, at) > 0, change + h * (h - 2 * z), 0)


@inline
def _count_bright_cells(cells: Any, start: int) -> None:
    """Give each cell its group's e, and negate the x of the bright ones. `signal` gets k, right in a first cell."""
    last = start + cells.line - WIDTH
    put(cells.fourth, last, 0 - magnitude(get(cells.fourth, last)))  # a group ends where the window does
    energy = bright = full(0.0)
    for at in range(last, start - 1, -WIDTH):
        marked = get(cells.fourth, at)
        x = get(cells.first, at)
        energy = where(marked > 0, energy, get(cells.second, at))
        is_bright = x * (0.375 * magnitude(marked) + _PRIOR) > _BRIGHT * (energy + _PRIOR)
        bright = where(marked > 0, bright, 0) + where(is_bright, 1, 0)
        put(cells.first, at, where(is_bright, 0 - x, x))
        put(cells.second, at, energy)
        put(cells.signal, at, magnitude(marked) - bright)


@inline
def _find_rules(cells: Any) -> None:
    """Write the bin of each cell's group to `indices`, and put the fraction of the way through it in place of e."""
    k = before = full(0.0)
    for at in range(0, cells.size, WIDTH):
        k = where(before > 0, k, get(cells.signal, at))
        starts = to_int(at_least(k - 1, 0)) * WIDE_LENGTH
        put(cells.second, at, find_on_wide_curve(get(cells.second, at), starts, cells.indices, at))
        before = get(cells.fourth, at)


@inline
def _times_cell(product: Any, x: Any, u: Any) -> Any:
    """Return a product times a cell's squared factor. A bright one's has x u in place of u, which keeps it near 1."""
    y = magnitude(x) * u
    return product * i0e_squared(y) * where(x < 0, y, 1)


@inline
def _log_means(formula: Any, cells: Any) -> Any:
    """Return the sum over the groups of the log of the mean."""
    low = middle = high = squares = full(1.0)
    twos = full(0.0)
    for at in range(0, cells.size, WIDTH):
        u_middle, outer_nodes, outer_weights, growth = gather_fours(formula.rules, cells.indices, at, 0)
        u_low, u_high = _pair(outer_nodes)
        w_low, w_high = _pair(outer_weights)
        x = get(cells.first, at)
        grown = x + x * growth * get(cells.second, at)
        low = _times_cell(low, grown, u_low)
        middle = _times_cell(middle, grown, u_middle)
        high = _times_cell(high, grown, u_high)
        mean = (1 - w_low - w_high) * sqrt(middle) + w_low * sqrt(low) + w_high * sqrt(high)
        goes_on = get(cells.fourth, at) > 0
        squares, more = split(squares * where(goes_on, 1, at_least(mean * mean, 1e-24)) / where(x < 0, 0 - x, 1))
        twos += more
        low, middle, high = where(goes_on, low, 1), where(goes_on, middle, 1), where(goes_on, high, 1)
    return 0.5 * (log(squares) + LN2 * twos)


@inline
def shared_texture_ratio(formula: Any, cells: Any) -> Any:
    """Return the log ratios of a vector of particles. A group counts at its last cell in the window."""
    for start in range(0, cells.size, cells.line):
        _residual_energies(cells, start)
        _count_bright_cells(cells, start)
    _find_rules(cells)
    terms = _log_means(formula, cells)
    for at in range(0, cells.size, WIDTH):
        without = where(get(cells.fourth, at) > 0, np.nan, get(cells.third, at))
        density = read_curve(formula.table, cells.indices, at, get(cells.second, at))
        terms += where(without == without, density - without, 0)
    return terms
