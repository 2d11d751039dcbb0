"""The Gaussian mixture proposal."""

from typing import Any

import numpy as np

from tbdrun.arrays import AMPLITUDE, Array
from tbdrun.filters.births.base import GuidedBirths
from tbdrun.filters.kernels import proposals
from tbdrun.models.kernels.geometry import RULED_OUT, rule_out_beyond
from tbdrun.models.model import Model
from tbdrun.models.window import Window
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
        self.low, self.high = (
            np.r_[model.birth_low, model.amplitudes[0]],
            np.r_[model.birth_high, model.amplitudes[1]],
        )
        self.free = np.r_[np.array(sensor.shape) > 1, self.high[2] > self.low[2]]
        self.window = Window(sensor, tuple(min(parameters.nearby, 2 * size - 2) or 1 for size in sensor.shape))

        def signal(down: float = 0.0, across: float = 0.0) -> Array:
            rows, columns = (np.arange(size) - (size - 1) // 2 for size in self.window.size)
            return np.broadcast_to(sensor.response(rows[:, None] - down, columns - across), self.window.size).ravel()

        step = 1e-3
        slopes = [amplitude * (signal(*d) - signal(*-d)) / (2 * step) for d in step * np.eye(2)]
        jacobian = np.column_stack([*slopes, signal()])[:, self.free]
        prior = np.diag(np.array([1, 1, self.high[2] - self.low[2]])[self.free] ** 2 / 12)
        self.noise_variance = model.noise.linear_view(np.zeros(1))[1]
        # A bright target's error of linearisation outweighs the noise.
        self.noise_variance += (0.1 * amplitude) ** 2
        self.expected = amplitude * signal()
        self.precision = np.linalg.inv(jacobian @ prior @ jacobian.T + self.noise_variance * np.eye(len(jacobian)))
        self.gain = prior @ jacobian.T @ self.precision
        self.root = np.linalg.cholesky(prior - self.gain @ jacobian @ prior)
        self.whiten = np.linalg.inv(self.root)
        volume = np.prod((self.high - self.low)[self.free])
        self.peak_over_prior = volume / (np.linalg.det(self.root) * (2 * np.pi) ** (self.free.sum() / 2))

    def update(self, frame: Array) -> tuple[Array, Array]:
        """The mixture's means (free components, cells) and weights after the EKF step."""
        view = self.model.noise.linear_view(frame.reshape(self.window.shape))[0]
        centres = np.divmod(self.candidates[self.brightest(view)], self.window.shape[1])
        first = [centre - (size - 1) // 2 for centre, size in zip(centres, self.window.size, strict=True)]
        corners = first[0] * self.window.padded[1] + first[1] + self.window.origin
        values = self.window.pad(view)[self.window.steps[:, None] + corners]
        values = np.where(np.isnan(values), self.expected[:, None] / 2, values)  # halfway favours neither side
        residuals = values - self.expected[:, None]
        evidence = 0.5 * (values**2 / self.noise_variance - residuals * (self.precision @ residuals)).sum(axis=0)
        weights = np.exp(evidence - evidence.max())
        means = np.array([*centres, np.full(corners.size, self.model.amplitude)])[self.free]
        return means + self.gain @ residuals, weights / weights.sum()

    def propose(self, frame: Array, count: int, random: Random) -> tuple[Array, Array]:
        means, weights = self.update(frame)
        white_means = self.whiten @ means
        share = self.parameters.uniform_share
        points = proposals.draw_mixture(
            means, weights, self.root, share, self.low, self.high, self.free,
            random.generator.random(), random.normal(3, count), random.uniform(3, count),
        )  # fmt: skip
        log_weights = proposals.prior_over_mixture(
            points[self.free], self.whiten, white_means, (1 - share) * self.peak_over_prior * weights, share
        )
        rule_out_beyond(points[0], points[1], self.low, self.high, log_weights)
        if self.free[2]:
            log_weights[(points[2] < self.low[2]) | (points[2] > self.high[2])] = RULED_OUT
        states = self.model.states_at(points[:2], random)
        states[AMPLITUDE] = points[2]
        return states, log_weights
