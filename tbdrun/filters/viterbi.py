"""Dynamic-programming track-before-detect over a sliding window.

The score is the largest sum of log likelihood ratios along a path that ends in this frame, is at most `depth`
frames long, and never moves faster than the model allows. Backtracking gives the path, and so the velocity.
"""

import math
from collections import deque
from typing import Any

import numpy as np

from tbdrun.arrays import AMPLITUDE, VX, VY, Array, X, Y
from tbdrun.filters.base import Estimate, Filter
from tbdrun.filters.cell_map import CellMap
from tbdrun.filters.kernels import viterbi as kernels
from tbdrun.models.model import Model
from tbdrun.models.motion import RandomWalk


class ViterbiFilter(Filter):
    def __init__(self, parameters: Any, model: Model) -> None:
        super().__init__(parameters, model)
        self.map = CellMap(parameters, model)
        self.steps = self._allowed_steps()
        self.to_velocity = np.linalg.pinv(model.sensor.jacobian[:, [X, Y]] * model.period)

    def start(self) -> None:
        self.recent: deque[Array] = deque(maxlen=self.parameters.depth)

    def step(self, frame: Array) -> Estimate:
        by_level = self.map.log_ratios(frame.reshape(1, *self.model.sensor.shape))[0]
        self.recent.append(np.logaddexp.reduce(by_level, axis=0) - math.log(len(by_level)))
        self.merit = kernels.merits(np.array(self.recent), self.steps)
        points = kernels.backtrack(self.merit, self.steps)
        self.path = self.map.to_cells(points)

        state = np.zeros((5, 1))
        times = np.arange(self.path.shape[1]) - (self.path.shape[1] - 1) / 2
        slope = self.path @ times / max(times @ times, 1e-9)
        state[[VX, VY], 0] = np.clip(self.to_velocity @ slope, -self.model.max_speed, self.model.max_speed)
        state[AMPLITUDE] = self.map.amplitudes[by_level[:, points[0, -1], points[1, -1]].argmax()]
        self.model.sensor.place(state, self.path[:, -1:])
        return Estimate(self.merit[-1, points[0, -1], points[1, -1]], *state[:, 0])

    def density(self) -> Array:
        return np.asarray(np.exp(self.merit[-1] - self.merit[-1].max()))

    def _allowed_steps(self) -> Array:
        """The lowest and the highest step on the grid in one frame, for rows and for columns."""
        motion, slope = self.model.motion, self.model.sensor.jacobian
        if isinstance(motion, RandomWalk):
            drift = slope[:, motion.rows] @ motion.drift
            return np.array(np.rint(drift[:, None] + [-(motion.p_back > 0), motion.p_forward > 0]), np.int64)
        reach = np.abs(slope @ (motion.transition - np.eye(4))).sum(axis=1) * self.model.max_speed
        reach = np.hypot(reach, 2 * np.sqrt(np.diag(slope @ motion.covariance @ slope.T)))
        points = np.minimum(np.ceil(reach * self.map.factors - 0.1), self.map.shape)
        return np.outer(points, [-1, 1]).astype(np.int64)
