"""The grid recursion, in float64.

The chance of absence is kept as log odds, and the states as a pmf given presence, rescaled each scan. No state
falls below FLOOR of the whole, so nothing underflows however long the run or bright the target; a state is
misjudged only if later frames favour it by more than 1 / FLOOR.

Indices are flat and unsigned: at 80 cells, making array views would cost more than the arithmetic.
"""

from typing import Any

import numpy as np

from tbdrun.arrays import AMPLITUDE, SCORE, SPREAD, VX, VY, Array, X, Y
from tbdrun.numerics.double import exp64
from tbdrun.numerics.jit import finite_kernel, inline, kernel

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


@finite_kernel
def forward(
    log_ratios: Array,
    pmf: Array,
    memory: Array,
    levels: Array,
    moves: Any,
    mixing: Any,
    values: Array,
    settings: Array,
    out: Array,
) -> None:
    """Advance `pmf` and `memory` through the frames, and fill in their estimates.

    The position is the MAP one. `values` has each mode's amplitude, vy and vx, which are averaged there.
    """
    frames, level_count, rows, columns = log_ratios.shape
    area, modes = rows * columns, levels.size
    row_firsts, row_taps, row_leaving, column_firsts, column_taps, column_leaving = moves
    link_starts, link_sources, link_chances = mixing
    p_birth, p_death, gate, acquire = settings[0], settings[1], int(settings[2]), settings[3]
    log_birth, log_no_birth = np.log(max(p_birth, 1e-300)), np.log(max(1 - p_birth, 1e-300))
    states, ratios, exits = pmf.ravel(), log_ratios.ravel(), column_leaving.ravel()
    moved, line = np.empty(states.size), np.empty(columns)
    weights, marginal = np.empty(level_count * area), np.empty(area)
    row_points, column_points = settings[4], settings[5]  # in a cell
    scores, states_out, spreads = out[SCORE], out[1:6], out[SPREAD]

    for frame in range(frames):
        # The box that holds the pmf so far, and the one to search now.
        old_top, old_bottom = int(memory[TOP]), int(memory[BOTTOM])
        old_left, old_right = int(memory[LEFT]), int(memory[RIGHT])
        top, bottom, left, right = 0, rows, 0, columns
        if memory[GATE_ROW] >= 0:
            top, bottom = max(int(memory[GATE_ROW]) - gate, 0), min(int(memory[GATE_ROW]) + gate + 1, rows)
            left, right = (
                max(int(memory[GATE_COLUMN]) - gate, 0),
                min(int(memory[GATE_COLUMN]) + gate + 1, columns),
            )
        width = right - left

        # Predict the positions within each mode (equation 7).
        for mode in range(modes):
            for row in range(top, bottom):
                _fill(line, old_left, 0.0, old_right - old_left)
                for k in range(row_taps.shape[1]):
                    source = row - row_firsts[mode] - k
                    if old_top <= source < old_bottom and row_taps[mode, k] > 0:
                        at = mode * area + source * columns + old_left
                        _add(line, old_left, row_taps[mode, k], states, at, old_right - old_left)
                at = mode * area + row * columns
                _fill(moved, at + left, 0.0, width)
                for k in range(column_taps.shape[1]):
                    step = column_firsts[mode] + k
                    first, last = max(left, old_left + step), min(right, old_right + step)
                    if column_taps[mode, k] > 0:
                        _add(moved, at + first, column_taps[mode, k], line, first - step, last - first)

        # Predict existence. Both sides are in units of the chance that the target was absent.
        survived = memory[ODDS] + np.log(max(1 - p_death, 1e-300))
        ended = memory[ODDS] + np.log(max(p_death + (1 - p_death) * memory[LEAVING] / memory[TOTAL], 1e-300))
        log_absent, log_unit = _log_add(ended, log_no_birth), max(survived, log_birth)
        kept = max(np.exp(survived - log_unit), FLOOR) / memory[TOTAL]
        born = np.exp(log_birth - log_unit) / states.size + FLOOR

        # The likelihood of each position and level (equation 10), over that of the best.
        peak, base = -1e300, frame * level_count * area
        for level in range(level_count):
            for row in range(top, bottom):
                start = u64(base + level * area + row * columns + left)
                for i in range(u64(width)):
                    peak = ratios[start + i] if ratios[start + i] > peak else peak
        for level in range(level_count):
            for row in range(top, bottom):
                start = u64(level * area + row * columns + left)
                for i in range(u64(width)):
                    weight = exp64(ratios[u64(base) + start + i] - peak)
                    weights[start + i] = weight

        # Change modes, add births, and correct (equation 9).
        total, leaving = 0.0, 0.0
        for row in range(top, bottom):
            place = row * columns + left
            _fill(marginal, place, 0.0, width)
            for mode in range(modes):
                _fill(line, 0, born, width)
                for link in range(link_starts[mode], link_starts[mode + 1]):
                    _add(line, 0, kept * link_chances[link], moved, link_sources[link] * area + place, width)
                row_total, row_exits = 0.0, 0.0
                for i in range(u64(width)):
                    mass = line[i] * weights[u64(levels[mode] * area + place) + i]
                    states[u64(mode * area + place) + i] = mass
                    marginal[u64(place) + i] += mass
                    row_total += mass
                    row_exits += mass * exits[u64(mode * columns + left) + i]
                total += row_total
                leaving += row_leaving[mode, row] * row_total + (1 - row_leaving[mode, row]) * row_exits

        # The MAP position (equation 14).
        best, best_row, best_column = -1.0, 0, 0
        for row in range(top, bottom):
            start, row_best = u64(row * columns + left), 0.0
            for i in range(u64(width)):
                row_best = marginal[start + i] if marginal[start + i] > row_best else row_best
            if row_best > best:
                best, best_row = row_best, row
        while marginal[best_row * columns + max(best_column, left)] < best:
            best_column = max(best_column, left) + 1
        best_column = max(best_column, left)
        squares = 0.0
        for row in range(top, bottom):
            start = u64(row * columns + left)
            for i in range(u64(width)):
                across = float(np.int32(np.int32(i) + np.int32(left - best_column)))
                squares += marginal[start + i] * (float((row - best_row) ** 2) + across * across)
        best_mode, amplitude, vy, vx = 0, 0.0, 0.0, 0.0
        for mode in range(modes):
            mass = states[mode * area + best_row * columns + best_column]
            best_mode = mode if mass > states[best_mode * area + best_row * columns + best_column] else best_mode
            amplitude, vy, vx = (
                amplitude + values[0, mode] * mass,
                vy + values[1, mode] * mass,
                vx + values[2, mode] * mass,
            )

        memory[ODDS] = log_unit + peak + np.log(total) - log_absent
        memory[TOTAL], memory[LEAVING] = total, leaving
        memory[TOP], memory[BOTTOM], memory[LEFT], memory[RIGHT] = top, bottom, left, right
        memory[GATE_ROW] = min(max(best_row + row_firsts[best_mode] + row_taps.shape[1] // 2, 0), rows - 1)
        memory[GATE_COLUMN] = min(
            max(best_column + column_firsts[best_mode] + column_taps.shape[1] // 2, 0), columns - 1
        )
        near = 0.0
        for row in range(max(best_row - gate, top), min(best_row + gate + 1, bottom)):
            for column in range(max(best_column - gate, left), min(best_column + gate + 1, right)):
                near += marginal[row * columns + column]
        if gate < 0 or near / total <= acquire * (1 + np.exp(min(-memory[ODDS], 700))):
            memory[GATE_ROW] = -1  # not yet, or no longer, sure that a target is near the MAP position
        scores[frame], spreads[frame] = memory[ODDS], np.sqrt(squares / total) / max(row_points, column_points)
        states_out[X, frame], states_out[VX, frame] = (best_column + 0.5) / column_points - 0.5, vx / best
        states_out[Y, frame], states_out[VY, frame] = (best_row + 0.5) / row_points - 0.5, vy / best
        states_out[AMPLITUDE, frame] = amplitude / best
