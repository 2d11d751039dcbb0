"""A frame through a filter matched to the response, as a detector that thresholds single frames would have it."""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.model import Model
from tbdrun.models.noise.shared.white import matched_filter
from tbdrun.models.window import Window


class MatchedFilter:
    """Where a cell has no phase it is matched in power, which is the best for a faint target."""

    def __init__(self, model: Model) -> None:
        self.noise = model.noise
        self.shape = model.sensor.shape
        template = Window(model.sensor, None).template(1.0)
        self.template = template if self.noise.has_phase else template._replace(values=template.values**2)
        self.gain = float(np.linalg.norm(self.template.values))
        self.deviation = (
            self.noise.linear_view(np.zeros(1)).variance ** 0.5 if self.noise.has_phase else self.noise.power
        )
        self._whole_energies = self._energies(np.zeros(self.shape))

    def __call__(self, frame: Array) -> Array:
        """The output at each cell, with mean 0 and variance 1 in white noise."""
        image = frame.reshape(self.shape)
        noise = self.noise
        values = noise.linear_view(image).frames if noise.has_phase else noise.cell_power(image) - noise.power
        missing = np.isnan(values)
        energies = self._energies(0 * values) if missing.any() else self._whole_energies
        sums = matched_filter(values, 1.0, self.template) + energies / 2
        return np.where(missing, np.nan, sums / (self.deviation * np.sqrt(np.maximum(energies, 1e-30))))

    def amplitudes(self, outputs: Array) -> Array:
        """Of the targets that would give these outputs."""
        signal = outputs * self.deviation / self.gain
        return signal if self.noise.has_phase else np.sqrt(signal)

    def _energies(self, zeros: Array) -> Array:
        """Of the template, over the cells that carry evidence."""
        return -2 * matched_filter(zeros, 1.0, self.template)
