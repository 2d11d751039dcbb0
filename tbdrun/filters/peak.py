"""The memoryless tracker that Bruno and Moura compare against."""

import math
from typing import Any

import numpy as np

from tbdrun.arrays import AMPLITUDE, COLUMN, SCORE, STATE, STATE_SIZE, VX, VY, Array
from tbdrun.filters.base import ScanFilter, blank_estimates
from tbdrun.filters.shared.windowed import WindowedFilter, WindowedSpec
from tbdrun.models.model import Model
from tbdrun.models.noise.shared.white import matched_filter
from tbdrun.models.window import Window


class PeakFilter(WindowedFilter, ScanFilter):
    """The peak of the matched filter, frame by frame.

    This is their equation 16. The score is the filter's output there, as a log ratio.
    """

    default_threshold = -math.inf
    Parameters = WindowedSpec

    def __init__(self, parameters: Any, model: Model) -> None:
        super().__init__(parameters, model)
        self.template = Window(model.sensor, parameters.window).template(model.amplitude)
        if not model.noise.has_phase:
            self.template = self.template._replace(values=np.abs(self.template.values))
        self.values_per_frame = math.prod(model.sensor.shape)

    def start(self) -> None:
        pass

    def scan(self, frames: Array) -> Array:
        estimates = blank_estimates(len(frames))
        states = np.zeros((STATE_SIZE, len(frames)))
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
        if noise.ratio_is_matched_filter:
            outputs = noise.ratio_map(frames, self.template)
        else:
            outputs = matched_filter(*noise.linear_view(frames), self.template)
        flat = outputs.reshape(len(frames), -1)
        best = flat.argmax(axis=1)
        return flat[np.arange(len(flat)), best], np.array(np.divmod(best, self.model.frame.shape[COLUMN]), np.float64)
