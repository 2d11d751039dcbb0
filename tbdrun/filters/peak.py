"""The memoryless trackers that Bruno and Moura compare against."""

import math
from typing import Any

import numpy as np

from tbdrun.arrays import AMPLITUDE, SCORE, STATE, VX, VY, Array
from tbdrun.filters.base import ScanFilter, blank_estimates
from tbdrun.filters.kalman import CellKalman
from tbdrun.filters.kernels.detection import smooth
from tbdrun.models.model import Model
from tbdrun.models.noise.gaussian import matched_filter
from tbdrun.models.window import Window
from tbdrun.numerics.random import Random

_SETTLED = 300  # frames after which the gain is held


class PeakFilter(ScanFilter):
    """The cell where the matched filter peaks (equation 16). The score is its output, as a log ratio."""

    def __init__(self, parameters: Any, model: Model) -> None:
        super().__init__(parameters, model)
        self.template = Window(model.sensor, parameters.window).template(model.amplitude)
        if not model.noise.has_phase:
            self.template = self.template._replace(values=np.abs(self.template.values))
        self.values_per_frame = math.prod(model.sensor.shape)

    def start(self) -> None:
        pass

    def scan(self, frames: Array) -> Array:
        estimates, states = blank_estimates(len(frames)), np.zeros((5, len(frames)))
        estimates[SCORE], cells = self.peaks(frames)
        self.model.sensor.place(states, cells)
        unseen = [
            row
            for row, kept in zip((VX, VY), self.model.sensor.hidden_velocity.T, strict=True)
            if abs(kept[row]) > 1e-6
        ]
        states[[*unseen, AMPLITUDE]] = np.nan
        estimates[STATE] = states
        return estimates

    def peaks(self, frames: Array) -> tuple[Array, Array]:
        noise = self.model.noise
        if noise.parameters.type == "gaussian":  # its own ratio is the matched filter, whitened where need be
            outputs = noise.ratio_map(frames, self.template)
        else:
            outputs = matched_filter(*noise.linear_view(frames), self.template)
        flat = outputs.reshape(len(frames), -1)
        best = flat.argmax(axis=1)
        return flat[np.arange(len(flat)), best], np.array(np.divmod(best, frames.shape[2]), np.float64)


class PeakKalmanFilter(PeakFilter):
    """The peak taken as a noisy measurement of the position. A track that leaves the frame begins again."""

    def __init__(self, parameters: Any, model: Model) -> None:
        super().__init__(parameters, model)
        self.kalman = CellKalman(model, np.diag(self.simulate_error()))
        covariance, self.gains = self.kalman.first_covariance, np.zeros((_SETTLED, 4, 2))
        for age in range(1, _SETTLED):
            self.gains[age], covariance = self.kalman.correct(self.kalman.predict(np.zeros((5, 1)), covariance))

    def simulate_error(self) -> Array:
        """The peak's mean squared error in rows and in columns, over frames drawn from the assumed model."""
        model, random = self.model, Random("peak error")
        batch = max(1, min(1000, 2**20 // self.values_per_frame))
        errors = []
        for _ in range(4):
            states = model.draw_states(batch, random)
            cells = model.sensor.to_cells(states)
            signal = model.noise.fluctuate(model.sensor.render(cells, states[AMPLITUDE]).astype(np.float32), random)
            errors.append(self.peaks(model.noise.draw(signal, random))[1] - cells)
        return np.asarray(np.maximum(np.mean(np.hstack(errors) ** 2, axis=1), 1e-3))

    def start(self) -> None:
        self.age, self.mean = 0, np.zeros(4)

    def scan(self, frames: Array) -> Array:
        sensor, motion, slope = self.model.sensor, self.model.motion, self.kalman.slope
        estimates = blank_estimates(len(frames))
        estimates[SCORE], cells = self.peaks(frames)
        # Linear about the centre of the frame; `place` then puts the curvature back.
        offset = sensor.to_cells(sensor.centre) - slope @ sensor.centre[:4]
        states, edges = self.kalman.begin(cells), np.array([sensor.low, sensor.high]).T
        self.age = smooth(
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
        sensor.place(states, slope @ states[:4] + offset)
        states[AMPLITUDE] = np.nan
        estimates[STATE] = states
        return estimates
