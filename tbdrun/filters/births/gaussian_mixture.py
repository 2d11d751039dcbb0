"""The Gaussian mixture proposal."""

from typing import Any

import numpy as np

from tbdrun.arrays import AMPLITUDE, Array
from tbdrun.filters.births.base import GuidedBirths
from tbdrun.filters.kernels import mixture
from tbdrun.models.model import Model
from tbdrun.numerics.random import Random


class GaussianMixtureBirths(GuidedBirths):
    """Straka, Simandl and Dunik (2009): a Gaussian over row, column and amplitude at each bright cell.

    Each takes one EKF step on the cells nearby. Every cell has the same prior about its own centre, so the gain
    and the covariances are computed once. The weights use the exact uniform prior and the density of the whole
    mixture, so the EKF's approximations cost efficiency and not correctness.
    """

    def __init__(self, parameters: Any, model: Model) -> None:
        super().__init__(parameters, model)
        sensor, amplitude = model.sensor, model.amplitude
        self.box = np.column_stack([[model.birth_low, model.birth_high], model.amplitudes])
        sides = self.box[1] - self.box[0]
        free = np.r_[np.array(sensor.shape) > 1, sides[2] > 0]
        size = [min(parameters.nearby, 2 * cells - 1) for cells in sensor.shape]

        def signal(down: float = 0.0, across: float = 0.0) -> Array:
            rows, columns = (np.arange(cells) - (cells - 1) // 2 for cells in size)
            return np.broadcast_to(sensor.response(rows[:, None] - down, columns - across), size)

        slopes = [amplitude * (signal(*step) - signal(*-step)) / 2e-3 for step in 1e-3 * np.eye(2)]
        self.expected, self.jacobian = amplitude * signal(), np.stack([*slopes, signal()], axis=-1) * free
        # A bright target's error of linearisation outweighs the noise.
        self.variance = model.noise.linear_view(np.zeros(1))[1] + (0.1 * amplitude) ** 2
        prior = np.where(free, [1, 1, sides[2]], 1) ** 2 / 12  # the variances of a cell, and of the amplitude
        information = np.einsum("ija,ijb->ab", self.jacobian, self.jacobian) / self.variance
        covariance = np.linalg.inv(np.diag(1 / prior) + information)
        self.gain = self.jacobian @ covariance / self.variance
        root = np.linalg.cholesky(covariance)
        self.root, self.whiten = root * free, np.linalg.inv(root) * free
        self.peak_over_prior = np.prod((sides / (np.diag(root) * np.sqrt(2 * np.pi)))[free])

    def update(self, frame: Array) -> tuple[Array, Array]:
        """The mixture's means (3, cells) and weights after the EKF step."""
        view = self.view(frame)
        cells = self.candidates[self.brightest(view)]
        view = np.ascontiguousarray(view, np.float32)
        return mixture.update(view, cells, self.expected, self.variance, self.gain, self.jacobian, self.model.amplitude)

    def propose(self, frame: Array, count: int, random: Random) -> tuple[Array, Array]:
        (means, weights), share = self.update(frame), self.parameters.uniform_share
        points = mixture.draw(
            means, weights, self.root, self.box, share, random.generator.random(), count, random.lanes
        )
        heights = (1 - share) * self.peak_over_prior * weights
        states = self.model.states_at(points[:2], random)
        states[AMPLITUDE] = points[2]
        return states, mixture.log_weights(points, means, heights, self.whiten, self.box, share)
