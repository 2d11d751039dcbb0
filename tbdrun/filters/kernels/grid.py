"""The grid recursion, in float64.

The chance of absence is kept as log odds, and the states as a pmf given presence, rescaled each scan. No state
falls below FLOOR of the whole, so nothing underflows however long the run or bright the target; a state is
misjudged only if later frames favour it by more than 1 / FLOOR.

Indices are flat and unsigned: at 80 cells, making array views would cost more than the arithmetic. A box is the
top, bottom, left and right of the positions in use, which are all of them unless a gate is closed.
"""

from typing import Any

import numpy as np

from tbdrun.arrays import AMPLITUDE, SCORE, SPREAD, VX, VY, Array, X, Y
from tbdrun.numerics.double import exp64
from tbdrun.numerics.jit import finite, inline, kernel

FLOOR = 1e-140
ODDS, TOTAL, LEAVING, TOP, BOTTOM, LEFT, RIGHT, GATE_ROW, GATE_COLUMN = range(9)  # what `memory` holds
u64 = np.uint64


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
def begin(pmf: Array, odds: float, moves: Any) -> Array:
    """The memory that goes with a uniform pmf of ones."""
    modes, rows, columns = pmf.shape
    leaving = 0.0
    for mode in range(modes):
        down, across = moves[2][mode].sum(), moves[5][mode].sum()
        leaving += down * columns + across * rows - down * across
    return np.array([odds, pmf.size, leaving, 0, rows, 0, columns, -1, -1], np.float64)


@inline
def _around(row: int, column: int, reach: int, box: Any) -> Any:
    return (
        max(row - reach, box[0]),
        min(row + reach + 1, box[1]),
        max(column - reach, box[2]),
        min(column + reach + 1, box[3]),
    )


@finite
def _move(states: Array, shape: Any, moves: Any, old: Any, box: Any, line: Array, moved: Array) -> None:
    """Predict the positions within each mode (equation 7): along the rows, and then along the columns."""
    (modes, rows, columns), (top, bottom, left, right) = shape, box
    row_firsts, row_taps, _, column_firsts, column_taps, _ = moves
    for mode in range(modes):
        for row in range(top, bottom):
            _fill(line, old[2], 0.0, old[3] - old[2])
            for k in range(row_taps.shape[1]):
                source = row - row_firsts[mode] - k
                if old[0] <= source < old[1] and row_taps[mode, k] > 0:
                    _add(
                        line,
                        old[2],
                        row_taps[mode, k],
                        states,
                        (mode * rows + source) * columns + old[2],
                        old[3] - old[2],
                    )
            at = (mode * rows + row) * columns
            _fill(moved, at + left, 0.0, right - left)
            for k in range(column_taps.shape[1]):
                step = column_firsts[mode] + k
                first, last = max(left, old[2] + step), min(right, old[3] + step)
                if column_taps[mode, k] > 0:
                    _add(moved, at + first, column_taps[mode, k], line, first - step, last - first)


@finite
def _weigh(ratios: Array, shape: Any, frame: int, box: Any, weights: Array) -> float:
    """The likelihood of each level and position (equation 10) over that of the best, and the best's log ratio."""
    (_, levels, rows, columns), (top, bottom, left, right) = shape, box
    peak, base = -1e300, u64(frame * levels * rows * columns)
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
def _correct(states: Array, shape: Any, grid: Any, box: Any, kept: float, born: float, scratch: Any) -> Any:
    """Change modes, add births and apply the weights (equation 9). Gives the mass, and how much of it will leave."""
    (modes, rows, columns), (top, bottom, left, right) = shape, box
    (levels, moves, (link_starts, link_sources, link_chances), _), (line, moved, weights, marginal) = grid, scratch
    row_leaving, column_leaving = moves[2], moves[5]
    area, width, total, leaving = rows * columns, right - left, 0.0, 0.0
    for row in range(top, bottom):
        place = row * columns + left
        _fill(marginal, place, 0.0, width)
        for mode in range(modes):
            _fill(line, 0, born, width)
            for link in range(link_starts[mode], link_starts[mode + 1]):
                _add(line, 0, kept * link_chances[link], moved, link_sources[link] * area + place, width)
            row_total, row_exits, level = 0.0, 0.0, levels[mode]
            for i in range(u64(width)):
                mass = line[i] * weights[u64(level * area + place) + i]
                states[u64(mode * area + place) + i] = mass
                marginal[u64(place) + i] += mass
                row_total += mass
                row_exits += mass * column_leaving[u64(mode), u64(left) + i]
            total += row_total
            leaving += row_leaving[mode, row] * row_total + (1 - row_leaving[mode, row]) * row_exits
    return total, leaving


@finite
def _most_likely(marginal: Array, columns: int, box: Any) -> Any:
    """The row and column of the MAP position (equation 14)."""
    top, bottom, left, right = box
    best, best_row = -1.0, top
    for row in range(top, bottom):
        start, row_best = u64(row * columns + left), 0.0
        for i in range(u64(right - left)):
            row_best = marginal[start + i] if marginal[start + i] > row_best else row_best
        if row_best > best:
            best, best_row = row_best, row
    column = left
    while marginal[u64(best_row * columns + column)] < best:
        column += 1
    return best_row, column


@finite
def _moments_about(marginal: Array, columns: int, box: Any, centre_row: int, centre_column: int) -> Any:
    """The mass in a box, and its summed squared distance from a position."""
    top, bottom, left, right = box
    mass, squares = 0.0, 0.0
    for row in range(top, bottom):
        start = u64(row * columns + left)
        for i in range(u64(right - left)):
            across = float(np.int32(np.int32(i) + np.int32(left - centre_column)))
            mass += marginal[start + i]
            squares += marginal[start + i] * (float((row - centre_row) ** 2) + across * across)
    return mass, squares


@inline
def _modes_at(pmf: Array, values: Array, row: int, column: int) -> Any:
    """The likeliest mode at a position, and the mean amplitude, vy and vx there."""
    best, total, amplitude, vy, vx = 0, 0.0, 0.0, 0.0, 0.0
    for mode in range(pmf.shape[0]):
        mass = pmf[mode, row, column]
        best, total = mode if mass > pmf[best, row, column] else best, total + mass
        amplitude, vy, vx = amplitude + values[0, mode] * mass, vy + values[1, mode] * mass, vx + values[2, mode] * mass
    return best, amplitude / total, vy / total, vx / total


@kernel
def forward(log_ratios: Array, pmf: Array, memory: Array, grid: Any, settings: Array, out: Array) -> None:
    """Advance `pmf` and `memory` through the frames, and fill in their estimates."""
    (_, rows, columns), (_, moves, _, values) = pmf.shape, grid
    p_birth, p_death, gate, acquire = settings[0], settings[1], int(settings[2]), settings[3]
    row_points, column_points = settings[4], settings[5]  # in a cell
    log_birth, log_no_birth = np.log(max(p_birth, 1e-300)), np.log(max(1 - p_birth, 1e-300))
    log_survival, everywhere = np.log(max(1 - p_death, 1e-300)), (0, rows, 0, columns)
    states, ratios, estimate = pmf.ravel(), log_ratios.ravel(), out[1:6]
    line, moved, weights, marginal = (
        np.empty(columns),
        np.empty(pmf.size),
        np.empty(log_ratios[0].size),
        np.empty(rows * columns),
    )

    for frame in range(len(log_ratios)):
        old = int(memory[TOP]), int(memory[BOTTOM]), int(memory[LEFT]), int(memory[RIGHT])
        gated = memory[GATE_ROW] >= 0
        box = _around(int(memory[GATE_ROW]), int(memory[GATE_COLUMN]), gate, everywhere) if gated else everywhere
        _move(states, pmf.shape, moves, old, box, line, moved)

        # Predict existence. Both sides are in units of the chance that the target was absent.
        survived = memory[ODDS] + log_survival
        ended = memory[ODDS] + np.log(max(p_death + (1 - p_death) * memory[LEAVING] / memory[TOTAL], 1e-300))
        log_absent, log_unit = _log_add(ended, log_no_birth), max(survived, log_birth)
        kept = max(np.exp(survived - log_unit), FLOOR) / memory[TOTAL]
        born = np.exp(log_birth - log_unit) / states.size + FLOOR

        peak = _weigh(ratios, log_ratios.shape, frame, box, weights)
        total, leaving = _correct(states, pmf.shape, grid, box, kept, born, (line, moved, weights, marginal))
        memory[ODDS], memory[TOTAL], memory[LEAVING] = log_unit + peak + np.log(total) - log_absent, total, leaving
        memory[TOP], memory[BOTTOM], memory[LEFT], memory[RIGHT] = box

        row, column = _most_likely(marginal, columns, box)
        mode, estimate[AMPLITUDE, frame], estimate[VY, frame], estimate[VX, frame] = _modes_at(pmf, values, row, column)
        estimate[Y, frame], estimate[X, frame] = (row + 0.5) / row_points - 0.5, (column + 0.5) / column_points - 0.5
        spread = np.sqrt(_moments_about(marginal, columns, box, row, column)[1] / total)
        out[SCORE, frame], out[SPREAD, frame] = memory[ODDS], spread / max(row_points, column_points)

        # The gate closes around the next position while a target is near the MAP one with the chance `acquire`.
        memory[GATE_ROW] = -1
        if gate >= 0:
            near = _moments_about(marginal, columns, _around(row, column, gate, box), row, column)[0] / total
            if near > acquire * (1 + np.exp(min(-memory[ODDS], 700))):
                memory[GATE_ROW] = min(max(row + moves[0][mode] + moves[1].shape[1] // 2, 0), rows - 1)
                memory[GATE_COLUMN] = min(max(column + moves[3][mode] + moves[4].shape[1] // 2, 0), columns - 1)
