"""A Kalman filter on detections, which knows the sensor's geometry. It takes many tracks at once."""

import numpy as np

from tbdrun.arrays import KINEMATIC, STATE_SIZE, Array
from tbdrun.models.model import Model


class CellKalman:
    """Means are (5, tracks), with the amplitude carried along, and covariances (tracks, 4, 4)."""

    def __init__(self, model: Model, error: Array) -> None:
        """`error` is the covariance of a detection's place in the frame."""
        self.model = model
        self.error = error
        # Where the sensor's slope varies, this is an extended filter.
        self.is_extended = model.sensor.parameters.is_curved
        self._at_centre = self._covariances_at(model.sensor.centre)

    def slopes(self, means: Array) -> Array:
        """Of the place in the frame against x, vx, y and vy, as (tracks, axes, 4)."""
        sensor = self.model.sensor
        if self.is_extended:
            return sensor.jacobians(means)
        return sensor.jacobian[None].repeat(means.shape[1], axis=0)

    def first_covariances(self, means: Array) -> Array:
        if self.is_extended:
            return self._covariances_at(means)
        return self._at_centre.repeat(means.shape[1], axis=0)

    def begin(self, cells: Array) -> Array:
        """Tracks at rest at these detections."""
        means = np.zeros((STATE_SIZE, cells.shape[1]))
        self.model.sensor.place(means, cells)
        return means

    def predict(self, means: Array, covariances: Array) -> Array:
        """Move the means in place, and give the new covariances."""
        motion = self.model.motion
        means[KINEMATIC] = motion.transition @ means[KINEMATIC] + motion.shift[:, None]
        return np.asarray(motion.transition @ covariances @ motion.transition.T + motion.covariance)

    def innovation(self, covariances: Array, slope: Array) -> Array:
        return np.asarray(slope @ covariances @ slope.T + self.error)

    def correct(self, covariances: Array, slope: Array) -> tuple[Array, Array]:
        """The gains, and the covariances after a detection."""
        gains = covariances @ slope.T @ np.linalg.inv(self.innovation(covariances, slope))
        return gains, covariances - gains @ slope @ covariances

    def _covariances_at(self, means: Array) -> Array:
        """Of tracks that one detection has begun."""
        sensor = self.model.sensor
        speed = sensor.hidden_velocities(means) * self.model.max_speed / 3**0.5
        per_cell = sensor.cell_steps(means)
        return np.ascontiguousarray(speed @ speed.swapaxes(1, 2) + per_cell @ self.error @ per_cell.swapaxes(1, 2))
