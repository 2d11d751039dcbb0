"""A Kalman filter whose measurement is the position of the matched filter's peak.

It has no model of birth or of false peaks. A track whose prediction leaves the frame starts again at the peak. The
gains depend only on a track's age, and are tabulated.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tbdrun.arrays import AMPLITUDE, COLUMN, COMMON, HIGH, KINEMATIC, KINEMATIC_SIZE, LOW, ROW, SCORE, STATE, Array
from tbdrun.filters.base import blank_estimates
from tbdrun.filters.peak import PeakFilter
from tbdrun.filters.shared import kalman
from tbdrun.models.belief import Belief
from tbdrun.models.model import Model
from tbdrun.models.sensors import build_sensor
from tbdrun.numerics.jit import kernel
from tbdrun.numerics.random import Random
from tbdrun.parameters.base import Problem

_STEADY_STATE_AGE = 300  # frames after which the gain is held
_ERROR_BATCHES = 4


class PeakKalmanFilter(PeakFilter):
    """A Kalman filter on the peak's position, whose measurement variance comes from simulating the peak."""

    uses_motion = True

    @classmethod
    def find_conflicts(cls, parameters: Any, belief: Belief) -> Iterator[Problem]:
        if belief.sensor.is_curved:
            yield (
                ("type",),
                f"peak_kalman has one gain for the whole frame, which does not suit this {belief.sensor.type} sensor; "
                "use cfar_kalman",
            )
        elif belief.sensor.wrapping_axes and build_sensor(belief.sensor).has_aliases(belief.max_speed):
            yield ("type",), "peak_kalman has one track, and cannot choose among aliased velocities; use cfar_kalman"
        yield from super().find_conflicts(parameters, belief)

    def __init__(self, parameters: Any, model: Model) -> None:
        super().__init__(parameters, model)
        self.kalman = kalman.DetectionKalman(model, np.diag(self.measurement_variances()))
        jacobian = model.sensor.jacobian
        covariance = self.kalman.initial_covariances(model.sensor.centre)[0]
        self.gains = np.zeros((_STEADY_STATE_AGE, KINEMATIC_SIZE, model.frame.axes))
        for age in range(1, _STEADY_STATE_AGE):
            predicted = kalman.predict_covariance(covariance, model.motion)
            innovation_covariance = kalman.innovation_covariance(predicted, jacobian, self.kalman.measurement_noise)
            self.gains[age], covariance = kalman.update(predicted, jacobian, innovation_covariance)
        self.matrices = (self.gains, jacobian, model.motion.transition, model.motion.shift, 1.0 * model.frame.periods)

    def measurement_variances(self) -> Array:
        """Return the peak's mean squared error on each axis, as (2,), over frames drawn from the assumed model."""
        model = self.model
        random = Random("peak error")
        batch = max(1, min(1000, 2**20 // self.values_per_frame))
        errors = []
        for _ in range(_ERROR_BATCHES):
            states = model.draw_states(batch, random)
            positions = model.sensor.to_cells(states[COMMON])
            signal = model.render(positions, states[AMPLITUDE])
            signal = model.noise.fluctuate(signal if np.iscomplexobj(signal) else signal.astype(np.float32), random)
            _, found = self.peaks(model.noise.draw(signal, random))
            errors.append(model.frame.difference(found, positions))
        return np.asarray(np.maximum(np.mean(np.hstack(errors) ** 2, axis=1), 1e-3))

    def start(self) -> None:
        self.age = 0
        self.mean = np.zeros(KINEMATIC_SIZE)

    def scan(self, frames: Array) -> Array:
        sensor = self.model.sensor
        jacobian = sensor.jacobian
        estimates = blank_estimates(len(frames))
        estimates[SCORE], positions = self.peaks(frames)
        # Linear about the centre of the frame; `place` then puts the curvature back.
        offset = sensor.to_cells(sensor.centre) - jacobian @ sensor.centre[KINEMATIC]
        states = self.kalman.initial_means(self.model.slowest_alias(positions))
        edges = self.model.frame.limits - offset
        self.age = _filter_means(positions - offset, edges, states, self.mean, self.age, self.matrices)
        sensor.place(states, jacobian @ states[KINEMATIC] + offset)
        states[AMPLITUDE] = np.nan
        estimates[STATE] = states
        return estimates


@kernel
def _filter_means(
    measured: Array, edges: Array, states: Array, mean: Array, age: int, matrices: tuple[Array, ...]
) -> int:
    """Run the Kalman `mean` through the measurements (2, n), and return its age after them.

    `states` (5, n) comes in with the track that each measurement would start, and goes out with the filtered means.
    `matrices` are the gains by age (ages, 4, 2), the model's H, F and shift, and the frame's periods.
    """
    gains, jacobian, transition, shift, periods = matrices
    predicted = np.empty(KINEMATIC_SIZE)
    innovation = np.empty(len(measured))
    for frame in range(measured.shape[1]):
        for i in range(KINEMATIC_SIZE):
            predicted[i] = shift[i]
            for j in range(KINEMATIC_SIZE):
                predicted[i] += transition[i, j] * mean[j]
        for axis in (ROW, COLUMN):
            position = 0.0
            for j in range(KINEMATIC_SIZE):
                position += jacobian[axis, j] * predicted[j]
            innovation[axis] = measured[axis, frame] - position
            if periods[axis]:
                innovation[axis] -= periods[axis] * np.rint(innovation[axis] / periods[axis])
            age = age if edges[axis, LOW] <= position <= edges[axis, HIGH] else 0
        gain = min(age, len(gains) - 1)
        for i in range(KINEMATIC_SIZE):
            if age:
                states[i, frame] = (
                    predicted[i] + gains[gain, i, ROW] * innovation[ROW] + gains[gain, i, COLUMN] * innovation[COLUMN]
                )
            mean[i] = states[i, frame]
        age += 1
    return age
