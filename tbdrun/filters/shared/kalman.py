"""A Kalman filter on detections, which knows the sensor's geometry. It takes many tracks at once."""

import numpy as np

from tbdrun.arrays import KINEMATIC, STATE_SIZE, Array
from tbdrun.models.model import Model


class CellKalman:
    """Means are (5, tracks), with the amplitude carried along, and covariances (tracks, 4, 4)."""

    def __init__(self, model: Model, error: Array) -> None:
        """`error` is the covariance of a detection's row and column."""
        self.model = model
        self.error = error
        self.slope = model.sensor.jacobian
        speed = model.sensor.hidden_velocity * model.max_speed / 3**0.5
        centre = np.repeat(model.sensor.centre, model.frame.axes, axis=1)
        sensor = model.sensor
        moved = centre.copy()
        sensor.place(moved, sensor.to_cells(centre) + np.eye(model.frame.axes))
        per_cell = (moved - centre)[KINEMATIC]
        self.first_covariance: Array = speed @ speed.T + per_cell @ error @ per_cell.T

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

    def innovation(self, covariances: Array) -> Array:
        return np.asarray(self.slope @ covariances @ self.slope.T + self.error)

    def correct(self, covariances: Array) -> tuple[Array, Array]:
        """The gains, and the covariances after a detection."""
        gains = covariances @ self.slope.T @ np.linalg.inv(self.innovation(covariances))
        return gains, covariances - gains @ self.slope @ covariances
