"""The peak taken as a noisy measurement of the position. A track that leaves the frame begins again."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tbdrun.arrays import (
    AMPLITUDE,
    COLUMN,
    COMMON,
    HIGH,
    KINEMATIC,
    KINEMATIC_SIZE,
    LOW,
    ROW,
    SCORE,
    STATE,
    STATE_SIZE,
    Array,
)
from tbdrun.filters.base import blank_estimates
from tbdrun.filters.peak import PeakFilter
from tbdrun.filters.shared.kalman import CellKalman
from tbdrun.models.belief import Belief
from tbdrun.models.model import Model
from tbdrun.numerics.jit import kernel
from tbdrun.numerics.random import Random
from tbdrun.parameters.base import Problem

_SETTLED = 300  # frames after which the gain is held
_ERROR_BATCHES = 4


class PeakKalmanFilter(PeakFilter):
    """The peak smoothed by a Kalman filter, whose measurement variance comes from simulating the peak."""

    uses_motion = True

    @classmethod
    def find_conflicts(cls, parameters: Any, belief: Belief) -> Iterator[Problem]:
        if belief.sensor.is_curved:
            yield (
                ("type",),
                f"peak_kalman has one gain for the whole frame, which does not suit this {belief.sensor.type} sensor; "
                "use cfar_kalman",
            )
        yield from super().find_conflicts(parameters, belief)

    def __init__(self, parameters: Any, model: Model) -> None:
        super().__init__(parameters, model)
        self.kalman = CellKalman(model, np.diag(self.simulate_error()))
        covariance = self.kalman.first_covariances(model.sensor.centre)[0]
        self.gains = np.zeros((_SETTLED, KINEMATIC_SIZE, model.frame.axes))
        for age in range(1, _SETTLED):
            predicted = self.kalman.predict(np.zeros((STATE_SIZE, 1)), covariance)
            self.gains[age], covariance = self.kalman.correct(predicted, model.sensor.jacobian)

    def simulate_error(self) -> Array:
        """The peak's mean squared error in rows and in columns, over frames drawn from the assumed model."""
        model = self.model
        random = Random("peak error")
        batch = max(1, min(1000, 2**20 // self.values_per_frame))
        errors = []
        for _ in range(_ERROR_BATCHES):
            states = model.draw_states(batch, random)
            cells = model.sensor.to_cells(states[COMMON])
            signal = model.noise.fluctuate(model.sensor.render(cells, states[AMPLITUDE]).astype(np.float32), random)
            _, found = self.peaks(model.noise.draw(signal, random))
            errors.append(found - cells)
        return np.asarray(np.maximum(np.mean(np.hstack(errors) ** 2, axis=1), 1e-3))

    def start(self) -> None:
        self.age = 0
        self.mean = np.zeros(KINEMATIC_SIZE)

    def scan(self, frames: Array) -> Array:
        sensor = self.model.sensor
        motion = self.model.motion
        slope = sensor.jacobian
        estimates = blank_estimates(len(frames))
        estimates[SCORE], cells = self.peaks(frames)
        # Linear about the centre of the frame; `place` then puts the curvature back.
        offset = sensor.to_cells(sensor.centre) - slope @ sensor.centre[KINEMATIC]
        states = self.kalman.begin(cells)
        edges = np.array([sensor.low, sensor.high]).T
        self.age = _smooth(
            cells - offset,
            edges - offset,
            states,
            self.mean,
            self.age,
            self.gains,
            slope,
            motion.transition,
            motion.shift,
        )
        sensor.place(states, slope @ states[KINEMATIC] + offset)
        states[AMPLITUDE] = np.nan
        estimates[STATE] = states
        return estimates


@kernel
def _smooth(
    measured: Array,
    edges: Array,
    states: Array,
    mean: Array,
    age: int,
    gains: Array,
    slope: Array,
    transition: Array,
    shift: Array,
) -> int:
    """Run a Kalman mean through measurements (2, n), and give its age after them.

    `states` comes in with the track that each measurement would begin, and goes out with the means.
    """
    predicted = np.empty(KINEMATIC_SIZE)
    residuals = np.empty(len(measured))
    for frame in range(measured.shape[1]):
        for i in range(KINEMATIC_SIZE):
            predicted[i] = shift[i]
            for j in range(KINEMATIC_SIZE):
                predicted[i] += transition[i, j] * mean[j]
        for axis in (ROW, COLUMN):
            place = 0.0
            for j in range(KINEMATIC_SIZE):
                place += slope[axis, j] * predicted[j]
            residuals[axis] = measured[axis, frame] - place
            age = age if edges[axis, LOW] <= place <= edges[axis, HIGH] else 0
        gain = min(age, len(gains) - 1)
        for i in range(KINEMATIC_SIZE):
            if age:
                states[i, frame] = (
                    predicted[i] + gains[gain, i, ROW] * residuals[ROW] + gains[gain, i, COLUMN] * residuals[COLUMN]
                )
            mean[i] = states[i, frame]
        age += 1
    return age
