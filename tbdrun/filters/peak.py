"""The memoryless maximum-likelihood tracker: the peak of the matched filter in each frame.

It is equation 16 of Bruno and Moura, "Optimal detection and tracking of randomly moving targets".
"""

import math
from typing import Any

import numpy as np

from tbdrun.arrays import AMPLITUDE, SCORE, STATE, STATE_SIZE, VX, VY, Array
from tbdrun.filters.base import ScanFilter, blank_estimates
from tbdrun.filters.shared.windowed import WindowedFilter, WindowedSpec
from tbdrun.models.likelihood import Likelihood
from tbdrun.models.model import Model
from tbdrun.models.noise.shared.white import matched_filter
from tbdrun.models.sensors import build_sensor
from tbdrun.models.window import Window


class PeakFilter(WindowedFilter, ScanFilter):
    """The peak of the matched filter, frame by frame.

    The score is the matched filter's output there, as a log likelihood ratio.
    """

    default_threshold = -math.inf
    uses_motion = False
    Parameters = WindowedSpec

    def __init__(self, parameters: Any, model: Model) -> None:
        super().__init__(parameters, model)
        self.template = Window(model.sensor, parameters.window).template(model.amplitude)
        if not (model.noise.has_phase or model.noise.is_coherent):
            self.template = self.template._replace(values=np.abs(self.template.values))
        self.values_per_frame = math.prod(model.sensor.shape)
        self.likelihood = None
        if model.noise.axis_transforms:  # a sensor with no gains, so that every cell has the same false-alarm rate
            sensor = build_sensor(model.sensor.parameters)
            self.likelihood = Likelihood(sensor, model.noise.for_ranking(), parameters.window)
        hidden = zip((VX, VY), model.sensor.hidden_velocity.T, strict=True)
        # A third axis sees a mixture of vx and vy. That part of the velocity is given, and the rest is 0.
        self.unmeasured_rows = [row for row, kept in hidden if abs(kept[row]) > 1e-6 and model.frame.axes == 2]

    def start(self) -> None:
        pass

    def scan(self, frames: Array) -> Array:
        estimates = blank_estimates(len(frames))
        states = np.zeros((STATE_SIZE, len(frames)))
        estimates[SCORE], positions = self.peaks(frames)
        self.model.sensor.place(states, self.model.slowest_alias(positions))
        states[[*self.unmeasured_rows, AMPLITUDE]] = np.nan
        estimates[STATE] = states
        return estimates

    def peaks(self, frames: Array) -> tuple[Array, Array]:
        """Return each frame's largest output as (frames,), and its position as (axes, frames)."""
        flat = self._outputs(frames).reshape(len(frames), -1)
        best = flat.argmax(axis=1)
        return flat[np.arange(len(flat)), best], np.array(np.unravel_index(best, self.model.frame.shape), np.float64)

    def _outputs(self, frames: Array) -> Array:
        noise = self.model.noise
        if self.likelihood:
            return np.array([self._of_correlated(self.likelihood, frame) for frame in frames])
        frames, inner = self.model.frame.extended(frames, np.array(self.template.values.shape) // 2)
        if noise.ratio_is_matched_filter:
            return np.asarray(noise.ratio_map(frames, self.template)[inner])
        return np.asarray(matched_filter(*noise.linear_view(frames), self.template)[inner])

    def _of_correlated(self, likelihood: Likelihood, frame: Array) -> Array:
        likelihood.load(frame)
        return likelihood.log_ratio(np.indices(self.model.frame.shape), self.model.amplitude)
