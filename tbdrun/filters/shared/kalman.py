"""The Kalman filter's equations in NumPy, and an (extended) Kalman filter on detections.

    predicted covariance    P = F P F' + Q
    innovation covariance   S = H P H' + R
    gain                    K = P H' S⁻¹
    update                  m = m + K (z - h(m)),  P = P - K H P
    smoother gain           G = P F' (F P F' + Q)⁻¹

H is the Jacobian of the measurement h. Each function takes one matrix, or a stack of them along a first axis.
`kernels/association.py` has the same prediction and update compiled, for the trackers of detections.
"""

import numpy as np

from tbdrun.arrays import STATE_SIZE, Array
from tbdrun.models.model import Model
from tbdrun.models.motion.base import Motion

_ZERO_VARIANCE = 1e-10  # cells²; with no process noise, an exactly measured position soon becomes certain


def predict_covariance(covariance: Array, motion: Motion) -> Array:
    """Return F P F' + Q, as (..., 4, 4)."""
    return np.asarray(motion.transition @ covariance @ motion.transition.T + motion.covariance)


def innovation_covariance(covariance: Array, jacobian: Array, measurement_noise: Array) -> Array:
    """Return S = H P H' + R, as (..., axes, axes)."""
    return np.asarray(jacobian @ covariance @ jacobian.swapaxes(-1, -2) + measurement_noise)


def update(covariance: Array, jacobian: Array, innovation_covariance: Array) -> tuple[Array, Array]:
    """Return the gain K as (..., 4, axes), and the updated covariance."""
    gain = covariance @ jacobian.swapaxes(-1, -2) @ np.linalg.inv(innovation_covariance)
    return gain, covariance - gain @ jacobian @ covariance


def whitened_update(covariance: Array, jacobian: Array, innovation_covariance: Array) -> tuple[Array, Array]:
    """Return W = K √S, the gain on a whitened innovation, as (..., 4, axes), and the updated covariance P - W W'.

    This form is for a measurement that is sampled, whose whitened innovation is a standard normal draw. S may be
    singular, and W is 0 in a direction that has no variance.
    """
    variances, directions = np.linalg.eigh(innovation_covariance)
    is_free = variances > _ZERO_VARIANCE
    cross_covariance = covariance @ jacobian.swapaxes(-1, -2)
    gain = cross_covariance @ directions / np.sqrt(np.where(is_free, variances, np.inf))[..., None, :]
    if gain.ndim == 2 and not is_free.all():  # the same values, but rounded as stored trials need them
        gain[:, is_free] = cross_covariance @ directions[:, is_free] / np.sqrt(variances[is_free])
    return gain, covariance - gain @ gain.swapaxes(-1, -2)


def smoother_gain(covariance: Array, transition: Array, process_noise: Array, rcond: float) -> Array:
    """Return the Rauch-Tung-Striebel (RTS) gain G, shaped as P. `rcond` is the cut-off of the pseudo-inverse."""
    cross_covariance = covariance @ transition.T
    predicted = transition @ cross_covariance + process_noise
    return np.asarray(cross_covariance @ np.linalg.pinv(predicted, rcond=rcond, hermitian=True))


class DetectionKalman:
    """A Kalman filter whose measurement is a detection's position in the frame. It is an EKF on a curved sensor.

    Means are (5, tracks) and covariances (tracks, 4, 4). The amplitude, in the means' last row, is left to the caller.
    """

    def __init__(self, model: Model, measurement_noise: Array) -> None:
        """`measurement_noise` is R, in cells², as (axes, axes)."""
        self.model = model
        self.measurement_noise = measurement_noise
        self.is_extended = model.sensor.parameters.is_curved
        self._at_centre = self._initial_covariances_at(model.sensor.centre)

    def jacobians(self, means: Array) -> Array:
        """Return H, the Jacobian of the position in the frame in x, vx, y and vy, as (tracks, axes, 4)."""
        sensor = self.model.sensor
        if self.is_extended:
            return sensor.jacobians(means)
        return sensor.jacobian[None].repeat(means.shape[1], axis=0)

    def initial_means(self, detections: Array) -> Array:
        """Return the means of tracks that start from detections (axes, tracks), with 0 for any unmeasured velocity."""
        means = np.zeros((STATE_SIZE, detections.shape[1]))
        self.model.sensor.place(means, detections)
        return means

    def initial_covariances(self, means: Array) -> Array:
        """Return the covariances of such tracks: R, and the variance of the uniform prior on the velocity."""
        if self.is_extended:
            return self._initial_covariances_at(means)
        return self._at_centre.repeat(means.shape[1], axis=0)

    def _initial_covariances_at(self, means: Array) -> Array:
        sensor = self.model.sensor
        speed = sensor.hidden_velocities(means) * self.model.max_speed / 3**0.5
        per_cell = sensor.cell_steps(means)
        measured = per_cell @ self.measurement_noise @ per_cell.swapaxes(1, 2)
        return np.ascontiguousarray(speed @ speed.swapaxes(1, 2) + measured)
