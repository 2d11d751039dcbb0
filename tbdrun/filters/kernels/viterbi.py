"""The loops of `viterbi`. `steps` (2, 3) has each axis's lowest and highest step in a frame, and whether it wraps."""

import numpy as np

from tbdrun.arrays import COLUMN, HIGH, LOW, ROW, Array
from tbdrun.numerics.jit import inline, kernel

WRAPS = HIGH + 1


@kernel
def log_mean_exp(by_level: Array) -> Array:
    """Return the log of the mean ratio over the levels of log ratios (frames, levels, points), as (frames, points)."""
    frames, levels, points = by_level.shape
    means = np.empty((frames, points))
    for frame in range(frames):
        for point in range(points):
            top = by_level[frame, 0, point]
            for level in range(1, levels):
                top = max(top, by_level[frame, level, point])
            if levels > 1 and np.isfinite(top):
                total = 0.0
                for level in range(levels):
                    total += np.exp(by_level[frame, level, point] - top)
                top += np.log(total / levels)
            means[frame, point] = top
    return means


@inline
def _sources(point: int, steps: Array, axis: int, size: int) -> tuple[int, int]:
    """Return the first and the stop of the points that can step to this one. They run on past a seam."""
    first, stop = point - steps[axis, HIGH], point - steps[axis, LOW] + 1
    return (first, stop) if steps[axis, WRAPS] else (max(first, 0), min(stop, size))


@inline
def _raise_shifted(best: Array, line: Array, step: int) -> None:
    """Raise each of `best` to the one of `line` that lies `step` before it, where there is one."""
    earlier = line[max(-step, 0) :]
    later = best[max(step, 0) :]
    for i in range(line.size - abs(step)):
        later[i] = earlier[i] if earlier[i] > later[i] else later[i]


@kernel
def merits(log_ratios: Array, steps: Array) -> Array:
    """Return the best sum along a path, from any frame, that ends at each point, as (frames, rows, columns)."""
    frames, rows, columns = log_ratios.shape
    merit = np.empty_like(log_ratios)
    line = np.empty(columns)
    for frame in range(frames):
        for row in range(rows):
            best = merit[frame, row]
            best[:] = 0
            if frame:
                # The best predecessor in a box is the best along one axis and then along the other.
                line[:] = 0
                for source in range(*_sources(row, steps, ROW, rows)):
                    earlier = merit[frame - 1, source % rows]
                    for i in range(columns):
                        line[i] = earlier[i] if earlier[i] > line[i] else line[i]
                for step in range(steps[COLUMN, LOW], steps[COLUMN, HIGH] + 1):
                    if steps[COLUMN, WRAPS]:
                        _raise_shifted(best, line, step % columns)
                        _raise_shifted(best, line, step % columns - columns)
                    else:
                        _raise_shifted(best, line, step)
            ratios = log_ratios[frame, row]
            for i in range(columns):
                best[i] += ratios[i]
    return merit


@kernel
def backtrack(merit: Array, steps: Array) -> Array:
    """Return the rows and columns (2, length) of the best path that ends in the last frame, run on past any seam."""
    frames, rows, columns = merit.shape
    path = np.empty((2, frames), np.int64)
    top = 0
    bottom = rows
    left = 0
    right = columns
    floor = -np.inf
    first = frames
    while first > 0:
        best = floor
        for row in range(top, bottom):
            for column in range(left, right):
                value = merit[first - 1, row % rows, column if 0 <= column < columns else column % columns]
                if value > best:
                    best = value
                    path[ROW, first - 1] = row
                    path[COLUMN, first - 1] = column
        if best == floor:
            break
        first = first - 1
        floor = 0.0
        top, bottom = _sources(path[ROW, first], steps, ROW, rows)
        left, right = _sources(path[COLUMN, first], steps, COLUMN, columns)
    return path[:, first:]


@kernel
def slope(path: Array) -> tuple[float, float]:
    """Return the least-squares step a frame along a path (2, length), in rows and in columns."""
    length = path.shape[1]
    down = across = squares = 0.0
    for age in range(length):
        time = age - (length - 1) / 2
        down += time * path[ROW, age]
        across += time * path[COLUMN, age]
        squares += time * time
    return down / max(squares, 1e-9), across / max(squares, 1e-9)


@kernel
def best_paths(log_ratios: Array, count: int, depth: int, steps: Array) -> tuple[Array, Array, Array, Array]:
    """Search the sliding windows that end in the last `count` of the frames (frames, rows, columns).

    Return the best paths' merits (count,), their ends and slopes (2, count), and the last frame's merits.
    """
    scores = np.empty(count)
    ends = np.zeros((2, count), np.int64)
    slopes = np.empty((2, count))
    merit = log_ratios
    for i in range(count):
        stop = len(log_ratios) - count + i + 1
        merit = merits(log_ratios[max(stop - depth, 0) : stop], steps)
        path = backtrack(merit, steps)
        if path.size:
            ends[ROW, i], ends[COLUMN, i] = path[ROW, -1], path[COLUMN, -1]
        slopes[ROW, i], slopes[COLUMN, i] = slope(path)
        scores[i] = merit[-1, ends[ROW, i], ends[COLUMN, i]]
    return scores, ends, slopes, merit[-1]
