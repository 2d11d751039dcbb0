"""A filter of your own, in plain NumPy: fading integration of the likelihood ratio along any slow path."""

import numpy as np
from pydantic import Field

import tbdrun


class FadingSum(tbdrun.Filter):
    class Parameters(tbdrun.Parameters):
        memory: float = Field(0.8, ge=0, lt=1, description="Share of the sum that is kept from frame to frame.")

    def start(self):
        sensor = self.model.sensor
        self.likelihood = tbdrun.Likelihood(sensor, self.model.noise)
        self.cells = np.indices(sensor.shape)
        self.sums = np.zeros(sensor.shape)

    def step(self, frame):
        # A target may have come from any neighbouring cell; take the best.
        neighbours = np.lib.stride_tricks.sliding_window_view(np.pad(self.sums, 1), (3, 3))
        earlier = np.maximum(neighbours.max(axis=(2, 3)), 0)

        self.likelihood.load(frame)
        self.sums = self.parameters.memory * earlier + self.likelihood.log_ratio(self.cells, self.model.amplitude)

        row, column = np.unravel_index(self.sums.argmax(), self.sums.shape)
        return tbdrun.Estimate(score=self.sums[row, column], x=column, y=row)
