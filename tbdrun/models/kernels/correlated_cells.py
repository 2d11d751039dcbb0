"""The statistics of a window whose cells share their noise. `noise.shared.correlated_speckle` has the equations.

A cell's weight is a product of one for each axis, which is tabulated for STEPS positions of the target within its cell.
The weights take all the window's cells. If one is missing, the statistic is the known cell with the most signal.
"""

import math
from typing import Any, NamedTuple

from tbdrun.arrays import Array
from tbdrun.models.kernels.tables import find_bin, read_surface
from tbdrun.numerics.jit import inline
from tbdrun.numerics.simd import WIDTH, floor, full, magnitude, to_int, where
from tbdrun.numerics.simd_memory import gather_fours, get, put
from tbdrun.numerics.special import at_least, at_most, sinc

STEPS = 8
MIRRORED_STEPS = STEPS // 2  # the statistic has the same distribution on either side of a cell's centre

# The log ratio is bilinear in each bin, over SIGNAL_FIRST + the target's part of the statistic's mean, and over
# STATISTIC_FIRST + the statistic.
BITS = 2  # the bins of an octave are 2 to this power
SIGNAL_FIRST = 2.0**-8
SIGNAL_OCTAVES = 36
STATISTIC_FIRST = 0.5
STATISTIC_OCTAVES = 31
_SIGNAL_TOP = SIGNAL_FIRST * 2.0**SIGNAL_OCTAVES * (1 - 2.0**-24)
_STATISTIC_TOP = STATISTIC_FIRST * 2.0**STATISTIC_OCTAVES * (1 - 2.0**-24)
_ROW_LENGTH = (STATISTIC_OCTAVES << BITS) + 1
_TABLE_LENGTH = (SIGNAL_OCTAVES << BITS) * _ROW_LENGTH


class CorrelatedPower(NamedTuple):
    """A target in correlated powers, which are the plane.

    `table` has a surface for each mirrored position within a cell, and then one for a single cell.
    """

    scale: float
    sizes: Array  # of the window on each axis
    weights: Array  # flat, by axis, step and cell
    table: Array


class CorrelatedComplex(NamedTuple):
    """A target in correlated complex values. The planes are Re z and Im z."""

    scale: float
    sizes: Array
    weights: Array
    shape: float
    has_phase: bool
    half_turns: Array  # the phase step from cell to cell on each axis, over pi
    phasors: Array  # (2, window cells): the cosine and sine that undo those steps


@inline
def _write_weights(formula: Any, cells: Any) -> Any:
    """Fill `cells.third` with the weights, and return the number of the mirrored position within the cell."""
    put(cells.third, 0, full(1.0))
    position = full(0)
    count = 1
    start = 0
    for axis in range(len(formula.sizes)):
        size = formula.sizes[axis]
        step = floor(at_most(at_least((get(cells.offsets, axis * WIDTH) + size / 2) * STEPS, 0), STEPS - 1))
        put(cells.indices, 0, to_int(step) * size + start)
        for first in range(0, size, 4):
            taps = gather_fours(formula.weights, cells.indices, 0, first)
            for k in range(4):
                put(cells.fourth, (first + k) * WIDTH, taps[k])
        for earlier in range(count - 1, -1, -1):  # backwards, so that a weight is read before it is lost
            weight = get(cells.third, earlier * WIDTH)
            for cell in range(size):
                put(cells.third, (earlier * size + cell) * WIDTH, weight * get(cells.fourth, cell * WIDTH))
        position = position * MIRRORED_STEPS + to_int(at_most(step, STEPS - 1 - step))
        count *= size
        start += STEPS * size
    return position


@inline
def power_ratio(formula: Any, cells: Any) -> Any:
    """Return the log likelihood ratio of the weighted sum of the powers."""
    position = _write_weights(formula, cells)
    statistic = signal = best_power = best_signal = full(0.0)
    for at in range(0, cells.size, WIDTH):
        power = get(cells.first, at)
        h = get(cells.signal, at)
        expected = where(power == power, h * h, 0)
        statistic += get(cells.third, at) * power
        signal += get(cells.third, at) * expected
        best_power = where(expected > best_signal, power, best_power)
        best_signal = at_least(expected, best_signal)
    is_whole = statistic == statistic
    row, down = find_bin(where(is_whole, signal, best_signal), SIGNAL_FIRST, _SIGNAL_TOP, BITS)
    column, across = find_bin(where(is_whole, statistic, best_power), STATISTIC_FIRST, _STATISTIC_TOP, BITS)
    position = where(is_whole, position, formula.table.size // (2 * _TABLE_LENGTH) - 1)
    put(cells.indices, 0, (position * _TABLE_LENGTH + row * _ROW_LENGTH + column) << 1)
    return read_surface(formula.table, cells.indices, 0, down, across)


@inline
def whitened_output(formula: Any, cells: Any) -> Any:
    """Return the whitened matched filter's output, as its real and imaginary parts, and the target's part of it."""
    _write_weights(formula, cells)
    real = imaginary = gain = best_real = best_imaginary = best_gain = full(0.0)
    for cell in range(cells.size // WIDTH):
        at = cell * WIDTH
        cosine, sine = formula.phasors[0, cell], formula.phasors[1, cell]
        x = get(cells.first, at) * cosine - get(cells.second, at) * sine
        y = get(cells.first, at) * sine + get(cells.second, at) * cosine
        h = where(x == x, get(cells.signal, at), 0)
        real += get(cells.third, at) * x
        imaginary += get(cells.third, at) * y
        gain += get(cells.third, at) * h
        is_best = magnitude(h) > magnitude(best_gain)
        best_real = where(is_best, x, best_real)
        best_imaginary = where(is_best, y, best_imaginary)
        best_gain = where(is_best, h, best_gain)
    is_whole = real == real
    real = where(is_whole, real, best_real)
    imaginary = where(is_whole, imaginary, best_imaginary)
    if formula.has_phase:  # turn on from the window's first cell to the target, where the phase is 0
        turn = full(0.0)
        for axis in range(len(formula.sizes)):
            turn += get(cells.offsets, axis * WIDTH) * formula.half_turns[axis]
        real = math.pi * (real * (turn + 0.5) * sinc(turn + 0.5) + imaginary * turn * sinc(turn))
    return real, imaginary, where(is_whole, gain, best_gain)
