"""Particles that are extended Kalman filters on the cells of an image.

A few exact places fix a velocity for good, and a faint target's first frames show its place only roughly. Most
particles that begin near such a target therefore drift off it. Here a particle's place stays a Gaussian, narrow
enough for the response to be nearly linear across it, and so later frames can correct its place and its velocity.
Only the part of a predicted place that exceeds that width is sampled.
"""

import numpy as np

from tbdrun.arrays import KINEMATIC, VX, Array, Places, X
from tbdrun.filters.kernels import linearised as kernels
from tbdrun.filters.shared.carried import Blurs, Gaussians, amplitude_variance
from tbdrun.models.likelihood import Likelihood
from tbdrun.models.model import Model
from tbdrun.models.sensors.image import ImageSensor
from tbdrun.numerics.random import Random

_WIDEST = 0.7
_ONE_AXIS = slice(X, VX + 1)


def usual_place_blur(energy: float, crowding: float, axes: int) -> float:
    """For a target of this energy in noise units, and this many particles to a cell.

    A linear response misses about blur⁴ of the energy, which is kept under the noise of one cell. And the blur need
    only span the gaps between particles, in place and velocity, so that with very many the filter is exact.
    """
    return float(min(max(energy, 1) ** -0.25, _WIDEST / max(crowding, 1) ** (0.5 / axes)))


class LinearisedGaussians(Gaussians):
    """Each particle has its own variance of the amplitude, and its own covariance of motion, which the axes share."""

    def __init__(self, model: Model, likelihood: Likelihood, blurs: Blurs) -> None:
        assert isinstance(model.sensor, ImageSensor)
        self.widest = float(blurs.place * model.sensor.widths.min()) ** 2  # the variance of a place, in cells²
        rows = {
            "amplitude variance": amplitude_variance(model, blurs),
            "place variance": self.widest,
            "covariance": 0.0,
            "velocity variance": (blurs.velocity * model.max_speed) ** 2,
        }
        super().__init__(model, likelihood, blurs, rows)
        self.axes = model.sensor.axes
        self.amplitude_q = 0.0 if blurs.amplitude is None else model.amplitude_q
        self.pull = self._pull_back

    def advance(self, states: Array, random: Random) -> None:
        motion = self.model.motion
        kernels.advance(states, self.axes, motion.period, motion.covariance, self.widest, random.lanes)
        if self.blurs.amplitude is None:
            self.model.walk_amplitudes(states, random)

    def log_ratios(self, states: Array, cells: Places, random: Random) -> tuple[Array, int]:
        out = np.empty(states.shape[1], np.float32)
        plane, scale = self.likelihood.white_plane()
        return out, kernels.weigh(
            plane, scale, self.likelihood.window.geometry, states, self.axes, self.amplitude_q, out
        )

    def position_variance(self, states: Array, log_weights: Array) -> float:
        return self.axes * kernels.mean_place_variance(states, log_weights)

    def _pull_back(self, states: Array, later: Array) -> Array:
        """Rauch, Tung and Striebel's step, on each axis."""
        motion = self.model.motion
        transition = motion.transition[_ONE_AXIS, _ONE_AXIS]
        entries = [[kernels.PLACE_VARIANCE, kernels.COVARIANCE], [kernels.COVARIANCE, kernels.VELOCITY_VARIANCE]]
        carried = np.moveaxis(states[entries], -1, 0) @ transition.T
        predicted = transition @ carried + motion.covariance[_ONE_AXIS, _ONE_AXIS]
        gains = carried @ np.linalg.pinv(predicted, rcond=1e-6, hermitian=True)
        surprises = (later - motion.transition @ states[KINEMATIC]).reshape(2, 2, -1)
        return np.asarray(states[KINEMATIC] + np.einsum("nij,ajn->ain", gains, surprises).reshape(later.shape))
