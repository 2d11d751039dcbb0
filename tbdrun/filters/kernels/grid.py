"""The recursion of the `grid` filter, in float64. Equation numbers are those of Bruno and Moura.

Existence is kept as log odds, and the states as a probability mass function (pmf) given presence, rescaled each frame.
No state falls below FLOOR of the total, so nothing underflows however long the run or bright the target. A state is
misjudged only if later frames favour it by more than 1 / FLOOR.

Indices are flat and unsigned: at 80 cells, making array views would cost more than the arithmetic.
"""

from typing import Any, NamedTuple

import numpy as np

from tbdrun.arrays import AMPLITUDE, SCORE, SPREAD, STATE, VX, VY, Array, X, Y
from tbdrun.numerics.double import exp64
from tbdrun.numerics.jit import finite, inline, kernel

FLOOR = 1e-140
LOG_ODDS, TOTAL, LEAVING, TOP, BOTTOM, LEFT, RIGHT, GATE_ROW, GATE_COLUMN = range(9)  # what `memory` holds
u64 = np.uint64


class Box(NamedTuple):
    """The positions in use, which are all of them unless a gate is closed. `bottom` and `right` lie just outside."""

    top: int
    bottom: int
    left: int
    right: int


class AxisTransitions(NamedTuple):
    """Each mode's motion on one axis: its lowest step, and the probabilities of each step and of leaving."""

    firsts: Array
    taps: Array
    leaving: Array
    period: int  # the number of grid points if the axis wraps, and otherwise 0


class ModeTransitions(NamedTuple):
    """The probabilities [to, from] of changing mode, as compressed sparse rows."""

    starts: Array
    sources: Array
    probabilities: Array


class Modes(NamedTuple):
    """Each mode's amplitude level, amplitude and velocity, and its transitions in position and to other modes."""

    levels: Array
    amplitudes: Array
    vy: Array
    vx: Array
    down: AxisTransitions
    across: AxisTransitions
    mode_transitions: ModeTransitions


def as_plain_tuples(value: Any) -> Any:
    """Return named tuples as plain ones, since numba takes microseconds to check the names in every call."""
    return tuple(map(as_plain_tuples, value)) if isinstance(value, tuple) else value


@inline
def _add(target: Array, at: int, factor: float, source: Array, start: int, count: int) -> None:
    for i in range(u64(max(count, 0))):
        target[u64(at) + i] += factor * source[u64(start) + i]


@inline
def _fill(target: Array, at: int, value: float, count: int) -> None:
    for i in range(u64(count)):
        target[u64(at) + i] = value


@inline
def _log_add(a: float, b: float) -> Any:
    return max(a, b) + np.log1p(np.exp(-abs(a - b)))


@kernel
def initial_memory(pmf: Array, log_odds: float, modes: Modes) -> Array:
    """Return the `memory` that goes with a uniform pmf of ones."""
    mode_count, rows, columns = pmf.shape
    leaving = 0.0
    for mode in range(mode_count):
        down, across = modes.down.leaving[mode].sum(), modes.across.leaving[mode].sum()
        leaving += down * columns + across * rows - down * across
    return np.array([log_odds, pmf.size, leaving, 0, rows, 0, columns, -1, -1], np.float64)


@inline
def _around(row: int, column: int, reach: int, box: Box) -> Box:
    return Box(
        max(row - reach, box.top),
        min(row + reach + 1, box.bottom),
        max(column - reach, box.left),
        min(column + reach + 1, box.right),
    )


@finite
def _predict_positions(states: Array, shape: Any, modes: Modes, old: Box, box: Box, line: Array, moved: Array) -> None:
    """Predict the positions within each mode (equation 7): along the rows, and then along the columns."""
    mode_count, rows, columns = shape
    top, bottom, left, right = box
    row_firsts, row_taps = modes.down.firsts, modes.down.taps
    column_firsts, column_taps = modes.across.firsts, modes.across.taps
    for mode in range(mode_count):
        for row in range(top, bottom):
            _fill(line, old.left, 0.0, old.right - old.left)
            for k in range(row_taps.shape[1]):
                source = row - row_firsts[mode] - k
                source = source % rows if modes.down.period else source
                if old.top <= source < old.bottom and row_taps[mode, k] > 0:
                    start = (mode * rows + source) * columns + old.left
                    _add(line, old.left, row_taps[mode, k], states, start, old.right - old.left)
            at = (mode * rows + row) * columns
            _fill(moved, at + left, 0.0, right - left)
            for k in range(column_taps.shape[1]):
                step = column_firsts[mode] + k
                if modes.across.period:  # the part that crosses the seam, and then the rest as usual
                    step %= columns
                    _add(moved, at, column_taps[mode, k], line, columns - step, step)
                first, last = max(left, old.left + step), min(right, old.right + step)
                if column_taps[mode, k] > 0:
                    _add(moved, at + first, column_taps[mode, k], line, first - step, last - first)


@finite
def _likelihoods(ratios: Array, shape: Any, frame: int, box: Box, weights: Array) -> float:
    """Fill `weights` with the likelihoods (equation 10) relative to the best, and return the best's log ratio."""
    _, levels, rows, columns = shape
    top, bottom, left, right = box
    peak = -1e300
    base = u64(frame * levels * rows * columns)
    for level in range(levels):
        for row in range(top, bottom):
            start = base + u64((level * rows + row) * columns + left)
            for i in range(u64(right - left)):
                peak = ratios[start + i] if ratios[start + i] > peak else peak
    for level in range(levels):
        for row in range(top, bottom):
            start = u64((level * rows + row) * columns + left)
            for i in range(u64(right - left)):
                weights[start + i] = exp64(ratios[base + start + i] - peak)
    return peak


@finite
def _update(states: Array, shape: Any, modes: Modes, box: Box, kept: float, born: float, scratch: Any) -> Any:
    """Change modes, add births and apply the weights (equation 9). Return the mass, and how much of it will leave."""
    mode_count, rows, columns = shape
    top, bottom, left, right = box
    link_starts, link_sources, link_probabilities = modes.mode_transitions
    line, moved, weights, marginal = scratch
    levels = modes.levels
    row_leaving, column_leaving = modes.down.leaving, modes.across.leaving
    area = rows * columns
    width = right - left
    total = 0.0
    leaving = 0.0
    for row in range(top, bottom):
        first_point = row * columns + left
        _fill(marginal, first_point, 0.0, width)
        for mode in range(mode_count):
            _fill(line, 0, born, width)
            for link in range(link_starts[mode], link_starts[mode + 1]):
                _add(line, 0, kept * link_probabilities[link], moved, link_sources[link] * area + first_point, width)
            row_total = 0.0
            row_exits = 0.0
            level = levels[mode]
            for i in range(u64(width)):
                mass = line[i] * weights[u64(level * area + first_point) + i]
                states[u64(mode * area + first_point) + i] = mass
                marginal[u64(first_point) + i] += mass
                row_total += mass
                row_exits += mass * column_leaving[u64(mode), u64(left) + i]
            total += row_total
            leaving += row_leaving[mode, row] * row_total + (1 - row_leaving[mode, row]) * row_exits
    return total, leaving


@finite
def _most_likely(marginal: Array, columns: int, box: Box) -> Any:
    """Return the row and the column of the MAP position (equation 14)."""
    top, bottom, left, right = box
    best = -1.0
    best_row = top
    for row in range(top, bottom):
        start = u64(row * columns + left)
        row_best = 0.0
        for i in range(u64(right - left)):
            row_best = marginal[start + i] if marginal[start + i] > row_best else row_best
        if row_best > best:
            best = row_best
            best_row = row
    column = left
    while marginal[u64(best_row * columns + column)] < best:
        column += 1
    return best_row, column


@finite
def _moments_about(marginal: Array, columns: int, box: Box, centre_row: int, centre_column: int) -> Any:
    """Return the mass in a box, and its summed squared distance from a position."""
    top, bottom, left, right = box
    mass = 0.0
    squares = 0.0
    for row in range(top, bottom):
        start = u64(row * columns + left)
        for i in range(u64(right - left)):
            across = float(np.int32(np.int32(i) + np.int32(left - centre_column)))
            mass += marginal[start + i]
            squares += marginal[start + i] * (float((row - centre_row) ** 2) + across * across)
    return mass, squares


@inline
def _squares_round_seams(marginal: Array, shape: Any, modes: Modes, centre_row: int, centre_column: int) -> float:
    """Return the summed squared distance of all the mass from a position, by the shorter way on an axis that wraps."""
    _, rows, columns = shape
    squares = 0.0
    for row in range(rows):
        down = abs(row - centre_row)
        down = min(down, rows - down) if modes.down.period else down
        for column in range(columns):
            across = abs(column - centre_column)
            across = min(across, columns - across) if modes.across.period else across
            squares += marginal[row * columns + column] * (down * down + across * across)
    return squares


@inline
def _modes_at(pmf: Array, modes: Modes, row: int, column: int) -> Any:
    """Return the likeliest mode at a position, and the mean amplitude, vy and vx there."""
    best = 0
    total = 0.0
    amplitude = 0.0
    vy = 0.0
    vx = 0.0
    for mode in range(pmf.shape[0]):
        mass = pmf[mode, row, column]
        best = mode if mass > pmf[best, row, column] else best
        total += mass
        amplitude += modes.amplitudes[mode] * mass
        vy += modes.vy[mode] * mass
        vx += modes.vx[mode] * mass
    return best, amplitude / total, vy / total, vx / total


@kernel
def forward(log_ratios: Array, pmf: Array, memory: Array, plain_modes: Any, settings: Any, out: Array) -> None:
    """Advance `pmf` (modes, rows, columns) and `memory` through the frames, and fill `out` (8, frames) with estimates.

    `log_ratios` is (frames, levels, rows, columns). The `Modes` come through `as_plain_tuples`. Of the `settings`,
    `gate` is in grid points, or -1 for none, and the last two are the grid points in a cell on each axis.
    """
    levels, amplitudes, vy, vx, down, across, links = plain_modes
    modes = Modes(levels, amplitudes, vy, vx, AxisTransitions(*down), AxisTransitions(*across), ModeTransitions(*links))
    _, rows, columns = pmf.shape
    p_birth, p_death, gate, acquire, row_points, column_points = settings
    log_birth = np.log(max(p_birth, 1e-300))
    log_no_birth = np.log(max(1 - p_birth, 1e-300))
    log_survival = np.log(max(1 - p_death, 1e-300))
    everywhere = Box(0, rows, 0, columns)
    states = pmf.ravel()
    ratios = log_ratios.ravel()
    estimate = out[STATE]
    line = np.empty(columns)
    moved = np.empty(pmf.size)
    weights = np.empty(log_ratios[0].size)
    marginal = np.empty(rows * columns)
    scratch = (line, moved, weights, marginal)

    for frame in range(len(log_ratios)):
        old = Box(int(memory[TOP]), int(memory[BOTTOM]), int(memory[LEFT]), int(memory[RIGHT]))
        gated = memory[GATE_ROW] >= 0
        box = _around(int(memory[GATE_ROW]), int(memory[GATE_COLUMN]), gate, everywhere) if gated else everywhere
        _predict_positions(states, pmf.shape, modes, old, box, line, moved)

        # Predict existence. Both sides are in units of the probability that the target was absent.
        survived = memory[LOG_ODDS] + log_survival
        ended = memory[LOG_ODDS] + np.log(max(p_death + (1 - p_death) * memory[LEAVING] / memory[TOTAL], 1e-300))
        log_absent = _log_add(ended, log_no_birth)
        log_unit = max(survived, log_birth)
        kept = max(np.exp(survived - log_unit), FLOOR) / memory[TOTAL]
        born = np.exp(log_birth - log_unit) / states.size + FLOOR

        peak = _likelihoods(ratios, log_ratios.shape, frame, box, weights)
        total, leaving = _update(states, pmf.shape, modes, box, kept, born, scratch)
        memory[LOG_ODDS] = log_unit + peak + np.log(total) - log_absent
        memory[TOTAL] = total
        memory[LEAVING] = leaving
        memory[TOP], memory[BOTTOM], memory[LEFT], memory[RIGHT] = box

        row, column = _most_likely(marginal, columns, box)
        mode, estimate[AMPLITUDE, frame], estimate[VY, frame], estimate[VX, frame] = _modes_at(pmf, modes, row, column)
        estimate[Y, frame] = (row + 0.5) / row_points - 0.5
        estimate[X, frame] = (column + 0.5) / column_points - 0.5
        if modes.down.period or modes.across.period:
            squares = _squares_round_seams(marginal, pmf.shape, modes, row, column)
        else:
            _, squares = _moments_about(marginal, columns, box, row, column)
        spread = np.sqrt(squares / total)
        out[SCORE, frame] = memory[LOG_ODDS]
        out[SPREAD, frame] = spread / max(row_points, column_points)

        # The gate closes around the next position while a target is near the MAP one with probability `acquire`.
        memory[GATE_ROW] = -1
        if gate >= 0:
            near, _ = _moments_about(marginal, columns, _around(row, column, gate, box), row, column)
            if near / total > acquire * (1 + np.exp(min(-memory[LOG_ODDS], 700))):
                memory[GATE_ROW] = min(max(row + modes.down.firsts[mode] + modes.down.taps.shape[1] // 2, 0), rows - 1)
                next_column = column + modes.across.firsts[mode] + modes.across.taps.shape[1] // 2
                memory[GATE_COLUMN] = min(max(next_column, 0), columns - 1)
