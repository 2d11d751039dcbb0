"""The matched filter that precedes a single-frame detector.

With h the point spread function (PSF) and z the frame, the output at a cell is Σ h z / (sigma √(Σ h²)).
"""

import math
from functools import reduce
from typing import TYPE_CHECKING, cast

import numpy as np

from tbdrun.arrays import Array
from tbdrun.filters.kernels.detection import correlate
from tbdrun.models.model import Model
from tbdrun.models.window import Layout, Window

if TYPE_CHECKING:
    from tbdrun.models.noise.shared.correlated_speckle import CorrelatedSpeckle


class MatchedFilter:
    """A filter matched to the PSF. Where cells have no phase it correlates powers, which is best for a faint target.

    In correlated speckle its weights are those of the likelihood, which whiten the cells.
    """

    def __init__(self, model: Model) -> None:
        self.noise = noise = model.noise
        self.frame = model.frame
        self.is_linear = noise.has_phase or noise.is_coherent
        window = Window(model.sensor, None, noise.widest_window)
        template = window.template(1.0)
        signal = template.values if self.is_linear else template.values**2
        self.template = template._replace(values=signal)
        self.gain = float(np.linalg.norm(signal))
        # After an FFT a target's phase follows its position, so it is dropped as an unknown one is.
        self.is_magnitude = noise.is_coherent or (self.is_linear and bool(noise.axis_transforms))
        if self.is_magnitude:
            self.deviation = noise.power**0.5
        elif noise.has_phase:
            self.deviation = noise.linear_view(np.zeros(1)).variance ** 0.5
        else:
            self.deviation = noise.power / noise.look_count**0.5
        self._margins = np.array(signal.shape) // 2
        blank, self._inner = self.frame.extended(np.zeros(self.frame.shape, np.float32), self._margins)
        self._phasors = None
        if noise.axis_transforms:
            self._whiten(cast("CorrelatedSpeckle", noise), window, blank.shape)
        self._layout = Layout(blank.shape, signal.shape, tuple(np.maximum(self._margins, template.anchor).tolist()))
        self._plane, self._cells = self._layout.blank(fill=0)
        self._sums, sums = self._layout.blank()
        self._own_sums = sums[self._inner]
        self._steps = self._layout.steps - np.dot(template.anchor, self._layout.strides)
        self._weights = self.template.values.astype(np.float32).ravel()
        self._full_scales = self._scales(blank == 0)

    def _whiten(self, noise: "CorrelatedSpeckle", window: Window, extended: tuple[int, ...]) -> None:
        """Take the weights of correlated cells, which give a variance of 1, and undo the phase steps of the frames."""
        anchors = enumerate(self.template.anchor)
        factors = [noise.axis_weights(window, axis, np.array([-anchor])).weights[0] for axis, anchor in anchors]
        weights = reduce(np.multiply.outer, factors)
        length = float(np.linalg.norm(weights))
        self.gain = float(np.sum(weights * self.template.values))
        self.template = self.template._replace(values=weights)
        self.deviation /= length
        self.gain /= length
        if self.is_linear:
            cells = np.indices(extended).T - self._margins * (self.frame.periods > 0)
            self._phasors = np.exp(-1j * cells @ noise.phase_steps).T.astype(np.complex64)

    def __call__(self, frame: Array) -> Array:
        """Return the output at each cell, with mean 0 and variance 1 in noise, or its magnitude if complex."""
        image, _ = self.frame.extended(frame.reshape(self.frame.shape), self._margins)
        noise = self.noise
        if self._phasors is not None:
            image = image * self._phasors
        if self.is_magnitude:
            return np.asarray(np.hypot(self._output(image.real), self._output(image.imag)))
        values = noise.linear_view(image).frames if noise.has_phase else noise.cell_power(image) - noise.power
        return self._output(values)

    def amplitudes(self, outputs: Array) -> Array:
        """Return the amplitudes of the targets that would give these outputs."""
        signal = outputs * self.deviation / self.gain
        return np.asarray(signal if self.is_linear else np.sqrt(signal))

    def _output(self, values: Array) -> Array:
        if not math.isnan(values.min()):
            return np.asarray(self._correlated(values, self._weights) * self._full_scales)
        is_missing = np.isnan(values)
        scales = self._scales(~is_missing)
        outputs = self._correlated(np.where(is_missing, 0, values), self._weights) * scales
        return np.where(is_missing[self._inner], np.nan, outputs)

    def _scales(self, is_known: Array) -> Array:
        """Return 1 / (sigma √(Σ h²)) at each cell, where the sum is over the cells that are known."""
        energies = self._correlated(is_known, self._weights**2)
        return np.asarray((1 / self.deviation) / np.sqrt(np.maximum(energies, 1e-30)))

    def _correlated(self, values: Array, weights: Array) -> Array:
        """Return the weighted sum about each cell, in an array that the next call overwrites."""
        self._cells[...] = values
        correlate(self._plane, self._steps, weights, self._sums)
        return np.asarray(self._own_sums)
