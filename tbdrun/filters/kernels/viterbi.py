"""The forward pass and the backtracking of dynamic programming."""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import kernel


@kernel
def merits(log_ratios: Array, steps: Array) -> Array:
    """For each frame and point, the best sum along a path that ends there. A path may begin in any frame."""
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
                for source in range(max(row - steps[0, 1], 0), min(row - steps[0, 0] + 1, rows)):
                    earlier = merit[frame - 1, source]
                    for i in range(columns):
                        line[i] = earlier[i] if earlier[i] > line[i] else line[i]
                for step in range(max(steps[1, 0], 1 - columns), min(steps[1, 1] + 1, columns)):
                    earlier, later = line[max(-step, 0) :], best[max(step, 0) :]
                    for i in range(columns - abs(step)):
                        later[i] = earlier[i] if earlier[i] > later[i] else later[i]
            ratios = log_ratios[frame, row]
            for i in range(columns):
                best[i] += ratios[i]
    return merit


@kernel
def backtrack(merit: Array, steps: Array) -> Array:
    """The rows and columns (2, length) of the best path that ends in the last frame."""
    frames, rows, columns = merit.shape
    path = np.empty((2, frames), np.int64)
    top, bottom, left, right, floor = 0, rows, 0, columns, -np.inf
    first = frames
    while first > 0:
        best = floor
        for row in range(top, bottom):
            for column in range(left, right):
                if merit[first - 1, row, column] > best:
                    best = merit[first - 1, row, column]
                    path[0, first - 1], path[1, first - 1] = row, column
        if best == floor:
            break
        first, floor = first - 1, 0.0
        top, bottom = max(path[0, first] - steps[0, 1], 0), min(path[0, first] - steps[0, 0] + 1, rows)
        left, right = max(path[1, first] - steps[1, 1], 0), min(path[1, first] - steps[1, 0] + 1, columns)
    return path[:, first:]
