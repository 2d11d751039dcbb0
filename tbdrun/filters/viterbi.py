"""Dynamic-programming (Viterbi) track-before-detect over a sliding window.

With L the frame's likelihood ratio, averaged over the amplitude levels, the merit of a grid point x is

    I(x) = log L(x) + max(0, the last frame's I at any point from which the model allows a step to x)

The score is the largest merit over the last `depth` frames. Backtracking gives the path, and so the velocity. Unlike
the Viterbi algorithm of a hidden Markov model, it charges nothing for an allowed step.

The smoothed path has the largest sum over all the frames. For a penalty it may jump, as when one target ends and
another begins elsewhere.
"""

import math
from collections import deque

import numpy as np
from pydantic import Field

from tbdrun.arrays import AMPLITUDE, COLUMN, HIGH, KINEMATIC_SIZE, LOW, ROW, STATE_SIZE, VX, VY, Array, X, Y
from tbdrun.filters.base import Estimate
from tbdrun.filters.shared.likelihood_map import GridSearchFilter, GridSearchSpec
from tbdrun.filters.shared.smoothing import SmoothingFilter, SmoothingSpec
from tbdrun.models.belief import Belief
from tbdrun.models.model import Model
from tbdrun.numerics.jit import inline, kernel

WRAPS = HIGH + 1  # the last column of the allowed steps, which is 1 on an axis that wraps
_JUMP_PENALTY = 10.0  # the penalty of a jump in log ratio, beyond the log of the number of positions


class ViterbiFilter(GridSearchFilter, SmoothingFilter):
    """Dynamic programming: the score is the log likelihood ratio of the best path in a sliding window."""

    tuning_keys = {"depth": [1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 24]}  # noqa: RUF012

    class Parameters(SmoothingSpec, GridSearchSpec):
        depth: int = Field(6, ge=1, le=1000, description="Frames in the sliding window.")

    @classmethod
    def working_bytes(cls, parameters: Parameters, belief: Belief) -> float:
        return 8 * parameters.grid_points(belief.sensor) * (parameters.amplitude_levels(belief) + 4 * parameters.depth)

    @classmethod
    def history_bytes(cls, parameters: Parameters, belief: Belief) -> float:
        return 16 * parameters.grid_points(belief.sensor)

    def __init__(self, parameters: Parameters, model: Model) -> None:
        super().__init__(parameters, model)
        self.steps = np.column_stack([self._allowed_steps(), model.frame.periods > 0])
        self.to_velocity = np.linalg.pinv(model.sensor.jacobian[:, [X, Y]] * model.period)
        self.jump_penalty = math.log(math.prod(self.map.shape)) + _JUMP_PENALTY

    def start(self) -> None:
        self.recent: deque[Array] = deque(maxlen=self.parameters.depth)
        self.history: list[Array] | None = None

    def step(self, frame: Array) -> Estimate:
        by_level = self.map.log_ratios(frame.reshape(1, *self.model.sensor.shape))[0]
        self.recent.append(np.logaddexp.reduce(by_level, axis=0) - math.log(len(by_level)))
        if self.history is not None:
            self._extend(self.history)
        self.merit = merits(np.array(self.recent), self.steps)
        points = backtrack(self.merit, self.steps)
        row, column = points[:, -1] % self.map.shape
        self.path = self.map.to_cells(points)
        state = self._state_on(self.path, -1)
        state[AMPLITUDE] = self.map.amplitudes[by_level[:, row, column].argmax()]
        return Estimate(self.merit[-1, row, column], *state[:, 0])

    def density(self) -> Array:
        return np.asarray(np.exp(self.merit[-1] - self.merit[-1].max()))

    def keep_history(self) -> None:
        self.history = []

    def smoothed_path(self) -> Array:
        merit = np.array(self.history)
        depth = self.parameters.depth
        states = np.zeros((STATE_SIZE, len(merit)))
        end = len(merit)
        while end:  # one segment between jumps at a time
            path = self.map.to_cells(backtrack(merit[:end], self.steps))
            start = end - path.shape[1]
            for age in range(path.shape[1]):
                first = max(age - depth, 0)
                states[:, [start + age]] = self._state_on(path[:, first : age + depth + 1], age - first)
            end = start
        return states

    def _extend(self, history: list[Array]) -> None:
        """Append the frame's merits, shifted so that the best equals the penalty and a new start at 0 is a jump."""
        merit = merits(np.array([*history[-1:], self.recent[-1]]), self.steps)[-1]
        history.append(merit - (merit.max() - self.jump_penalty))

    def _state_on(self, path: Array, index: int) -> Array:
        """Return the state (5, 1) at one of a path's positions (2, n), with their least-squares velocity."""
        state = np.zeros((STATE_SIZE, 1))
        times = np.arange(path.shape[1]) - (path.shape[1] - 1) / 2
        slope = path @ times / max(times @ times, 1e-9)
        state[[VX, VY], 0] = np.clip(self.to_velocity @ slope, -self.model.max_speed, self.model.max_speed)
        sensor = self.model.sensor
        position = path[:, [index]]
        for axis in sensor.alias_axes:  # the alias nearest to the velocity that the path shows
            shown = sensor.to_cells(state)[axis]
            position[axis] = shown + self.model.frame.difference_along(axis, position[axis], shown)
        sensor.place(state, position)
        return state

    def _allowed_steps(self) -> Array:
        """Return the lowest and the highest step on the grid in one frame, for rows and for columns, as (2, 2)."""
        motion = self.model.motion
        jacobian = self.model.sensor.jacobian
        if walk := motion.walk:
            drift = jacobian[:, walk.rows] @ walk.drift
            return np.array(np.rint(drift[:, None] + [-(walk.p_back > 0), walk.p_forward > 0]), np.int64)
        reach = np.abs(jacobian @ (motion.transition - np.eye(KINEMATIC_SIZE))).sum(axis=1) * self.model.max_speed
        reach = np.hypot(reach, 2 * np.sqrt(np.diag(jacobian @ motion.covariance @ jacobian.T)))
        points = np.minimum(np.ceil(reach * self.map.factors - 0.1), self.map.shape)
        return np.outer(points, [-1, 1]).astype(np.int64)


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
