"""Dynamic-programming (Viterbi) track-before-detect over a sliding window.

With L the frame's likelihood ratio, averaged over the amplitude levels, the merit of a grid point x is

    I(x) = log L(x) + max(0, the last frame's I at any point from which the model allows a step to x)

The score is the largest merit over the last `depth` frames. Backtracking gives the path, and so the velocity. Unlike
the Viterbi algorithm of a hidden Markov model, it charges nothing for an allowed step.

The smoothed path has the largest sum over all the frames. For a penalty it may jump, as when one target ends and
another begins elsewhere.
"""

import math

import numpy as np
from pydantic import Field

from tbdrun.arrays import AMPLITUDE, COLUMN, KINEMATIC_SIZE, ROW, SCORE, STATE, STATE_SIZE, VX, VY, Array, X, Y
from tbdrun.filters.base import ScanFilter, blank_estimates
from tbdrun.filters.kernels import viterbi as kernels
from tbdrun.filters.shared.likelihood_map import GridSearchFilter, GridSearchSpec
from tbdrun.filters.shared.smoothing import SmoothingFilter, SmoothingSpec
from tbdrun.models.belief import Belief
from tbdrun.models.model import Model

_JUMP_PENALTY = 10.0  # the penalty of a jump in log ratio, beyond the log of the number of positions


class ViterbiFilter(GridSearchFilter, ScanFilter, SmoothingFilter):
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
        self.values_per_frame = math.prod(self.map.shape) * (self.map.amplitudes.size + parameters.depth)

    def start(self) -> None:
        self.recent = np.zeros((0, *self.map.shape))  # the log ratios of the frames that the next window shares
        self.history: list[Array] | None = None

    def scan(self, frames: Array) -> Array:
        depth = self.parameters.depth
        by_level = self.map.log_ratios(frames)
        flat = np.ascontiguousarray(by_level, np.float64).reshape(*by_level.shape[:2], -1)
        log_ratios = kernels.log_mean_exp(flat).reshape(-1, *self.map.shape)
        if self.history is not None:
            for of_frame in log_ratios:
                self._extend(self.history, of_frame)
        window = np.concatenate([self.recent, log_ratios])
        self.recent = window[max(len(window) - depth + 1, 0) :]
        estimates = blank_estimates(len(frames))
        estimates[SCORE], ends, slopes, self.merit = kernels.best_paths(window, len(frames), depth, self.steps)
        states = self._states_at(ends, slopes)
        at_ends = by_level[np.arange(len(frames)), :, ends[ROW], ends[COLUMN]]
        states[AMPLITUDE] = self.map.amplitudes[at_ends.argmax(axis=1)]
        estimates[STATE] = states
        return estimates

    def density(self) -> Array:
        return np.asarray(np.exp(self.merit - self.merit.max()))

    def keep_history(self) -> None:
        self.history = []

    def smoothed_path(self) -> Array:
        merit = np.array(self.history)
        depth = self.parameters.depth
        states = np.zeros((STATE_SIZE, len(merit)))
        end = len(merit)
        while end:  # one segment between jumps at a time
            path = kernels.backtrack(merit[:end], self.steps)
            ages = range(path.shape[1])
            slopes = [kernels.slope(path[:, max(age - depth, 0) : age + depth + 1].copy()) for age in ages]
            states[:, end - len(ages) : end] = self._states_at(path, np.transpose(slopes))
            end -= len(ages)
        return states

    def _extend(self, history: list[Array], log_ratios: Array) -> None:
        """Append the frame's merits, shifted so that the best equals the penalty and a new start at 0 is a jump."""
        merit = kernels.merits(np.array([*history[-1:], log_ratios]), self.steps)[-1]
        history.append(merit - (merit.max() - self.jump_penalty))

    def _states_at(self, points: Array, slopes: Array) -> Array:
        """Return the states (5, n) at grid points (2, n) of paths that have these slopes (2, n)."""
        states = np.zeros((STATE_SIZE, points.shape[1]))
        velocities = self.to_velocity @ (slopes / self.map.factors[:, None])
        states[VX], states[VY] = np.minimum(np.maximum(velocities, -self.model.max_speed), self.model.max_speed)
        sensor = self.model.sensor
        positions = self.map.to_cells(points)
        for axis in sensor.alias_axes:  # the alias nearest to the velocity that the path shows
            shown = sensor.to_cells(states)[axis]
            positions[axis] = shown + self.model.frame.difference_along(axis, positions[axis], shown)
        sensor.place(states, positions)
        return states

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
