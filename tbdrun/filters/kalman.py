"""A Kalman filter on detections, which knows the sensor's geometry. It takes many tracks at once."""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.model import Model


class CellKalman:
    """Means are (5, tracks), with the amplitude carried along, and covariances (tracks, 4, 4)."""

    def __init__(self, model: Model, error: Array) -> None:
        """`error` is the covariance of a detection's row and column."""
        self.model, self.error = model, error
        self.slope = model.sensor.jacobian
        speed = model.sensor.hidden_velocity * model.max_speed / 3**0.5
        centre, sensor = np.repeat(model.sensor.centre, 2, axis=1), model.sensor
        moved = centre.copy()
        sensor.place(moved, sensor.to_cells(centre) + np.eye(2))
        per_cell = (moved - centre)[:4]
        self.first_covariance: Array = speed @ speed.T + per_cell @ error @ per_cell.T

    def begin(self, cells: Array) -> Array:
        """Tracks at rest at these detections."""
        means = np.zeros((5, cells.shape[1]))
        self.model.sensor.place(means, cells)
        return means

    def predict(self, means: Array, covariances: Array) -> Array:
        """Move the means in place, and give the new covariances."""
        motion = self.model.motion
        means[:4] = motion.transition @ means[:4] + motion.shift[:, None]
        return np.asarray(motion.transition @ covariances @ motion.transition.T + motion.covariance)

    def innovation(self, covariances: Array) -> Array:
        return np.asarray(self.slope @ covariances @ self.slope.T + self.error)

    def correct(self, covariances: Array) -> tuple[Array, Array]:
        """The gains, and the covariances after a detection."""
        gains = covariances @ self.slope.T @ np.linalg.inv(self.innovation(covariances))
        return gains, covariances - gains @ self.slope @ covariances
