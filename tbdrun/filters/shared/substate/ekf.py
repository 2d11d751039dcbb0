"""Particles that are extended Kalman filters (EKFs) on the cells of an image, as in a Gaussian-sum filter.

A few exact positions fix a velocity for good, and a faint target's first frames show its position only roughly, so
most particles that start near such a target drift off it. Here a particle's position stays a Gaussian, narrow enough
for the point spread function (PSF) to be nearly linear across it. Later frames can then correct position and velocity.

Predict: P = F P F' + Q. Then sample as much of the position as leaves it a variance of at most `max_variance`.

Update: take u = (amplitude, row, column) in units of its prior standard deviations, the frame z and the predicted
signal s in units of the noise's, and the Jacobian J of s in u. In information form,

    b = J' (z - s),   M = I + J' J,   u = u + M⁻¹ b,   log L = s' z - s' s / 2 + (b' M⁻¹ b - log det M) / 2

This departs from the textbook EKF. s is the PSF averaged over the position's Gaussian, the axes share one covariance,
and the posterior correlations within u are dropped. `kernels/ekf.py` also bounds the steps, and raises the position
terms of J' J where the frame shows a target far brighter than the particle.
"""

import numpy as np

from tbdrun.arrays import KINEMATIC, VX, Array, Positions, X
from tbdrun.filters.shared import kalman
from tbdrun.filters.shared.substate.base import GaussianSubstate, GaussianWidths
from tbdrun.filters.shared.substate.kernels import ekf as kernels
from tbdrun.models.likelihood import Likelihood
from tbdrun.models.model import Model
from tbdrun.models.sensors.image import ImageSensor
from tbdrun.numerics.random import Random

_ONE_AXIS = slice(X, VX + 1)


class EkfSubstate(GaussianSubstate):
    """A substate in which each particle has an amplitude variance, and a 2 x 2 covariance of position and velocity."""

    def __init__(self, model: Model, likelihood: Likelihood, widths: GaussianWidths) -> None:
        assert isinstance(model.sensor, ImageSensor)
        self.max_variance = float(widths.position * model.sensor.widths.min()) ** 2  # of a position, in cells²
        rows = {
            "amplitude variance": widths.amplitude_variance(model),
            "position variance": self.max_variance,
            "covariance": 0.0,
            "velocity variance": (widths.velocity * model.max_speed) ** 2,
        }
        super().__init__(model, likelihood, widths, rows)
        self.axes = model.sensor.axes
        self.amplitude_q = 0.0 if widths.amplitude is None else model.amplitude_q
        self.backward_step = self._rts_step

    def predict(self, states: Array, random: Random) -> None:
        motion = self.model.motion
        kernels.predict(states, self.axes, motion.period, motion.covariance, self.max_variance, random.lanes)
        if self.widths.amplitude is None:
            self.model.walk_amplitudes(states, random)

    def update(self, states: Array, positions: Positions, random: Random) -> tuple[Array, int]:
        log_ratios = np.empty(states.shape[1], np.float32)
        plane, scale = self.likelihood.white_plane()
        geometry = self.likelihood.window.geometry
        outside = kernels.update(plane, scale, geometry, states, self.axes, self.amplitude_q, log_ratios)
        return log_ratios, outside

    def position_variance(self, states: Array, log_weights: Array) -> float:
        return self.axes * kernels.mean_position_variance(states, log_weights)

    def _kinematic_errors(self, states: Array, normals: Array) -> Array:
        position_sigma = np.sqrt(states[kernels.POSITION_VARIANCE])
        shared = states[kernels.COVARIANCE] / np.maximum(position_sigma, 1e-12)
        velocity_sigma = np.sqrt(np.maximum(states[kernels.VELOCITY_VARIANCE] - shared**2, 0))
        errors = np.zeros_like(normals)
        for row in range(0, 2 * self.axes, 2):
            errors[row] = position_sigma * normals[row]
            errors[row + 1] = shared * normals[row] + velocity_sigma * normals[row + 1]
        return errors

    def _rts_step(self, states: Array, later: Array) -> Array:
        """Return the smoothed kinematics m + G (later - F m), as (4, n). Both axes have the same gain."""
        motion = self.model.motion
        entries = [[kernels.POSITION_VARIANCE, kernels.COVARIANCE], [kernels.COVARIANCE, kernels.VELOCITY_VARIANCE]]
        covariances = np.moveaxis(states[entries], -1, 0)
        block = (_ONE_AXIS, _ONE_AXIS)
        gains = kalman.smoother_gain(covariances, motion.transition[block], motion.covariance[block], rcond=1e-6)
        residuals = (later - motion.transition @ states[KINEMATIC]).reshape(2, 2, -1)
        return np.asarray(states[KINEMATIC] + np.einsum("nij,ajn->ain", gains, residuals).reshape(later.shape))
