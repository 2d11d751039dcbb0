"""The matched filter that precedes a single-frame detector.

With h the point spread function (PSF) and z the frame, the output at a cell is Σ h z / (sigma √(Σ h²)).
"""

from functools import reduce
from typing import TYPE_CHECKING, cast

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.model import Model
from tbdrun.models.noise.shared.white import matched_filter
from tbdrun.models.window import Window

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
        self._full_energies = self._energies(blank)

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
        missing = np.isnan(values)
        energies = self._energies(0 * values) if missing.any() else self._full_energies
        sums = matched_filter(values, 1.0, self.template) + energies / 2
        outputs = np.where(missing, np.nan, sums / (self.deviation * np.sqrt(np.maximum(energies, 1e-30))))
        return np.asarray(outputs[self._inner])

    def _energies(self, zeros: Array) -> Array:
        """Return Σ h² at each cell, over the cells of `zeros` that lie in the frame and are not NaN."""
        return -2 * matched_filter(zeros, 1.0, self.template)
