"""The likelihood ratio of one frame, for any sensor and noise law."""

from typing import Any

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.kernels.geometry import rule_out_beyond
from tbdrun.models.kernels.ratios import window_ratios
from tbdrun.models.noise import Noise
from tbdrun.models.sensors import Sensor
from tbdrun.models.window import Window, WindowSpec

# Where responses are written out, particles go through in chunks of this many values, which fit the cache.
_CHUNK_VALUES = 2**17


class Likelihood:
    def __init__(self, sensor: Sensor, noise: Noise, window: WindowSpec = None) -> None:
        self.noise = noise
        self.window = Window(sensor, window)
        in_kernels = noise.kernel_law is not None and (self.window.separable or sensor.whole_cells)
        self._chunk = 2**62 if in_kernels else max(_CHUNK_VALUES // self.window.steps.size, 16)
        self._evidence: Any
        self._evidence, self._cells = self.window.blank()

    def load(self, frame: Array) -> None:
        image = frame.reshape(self.window.shape)
        if self.noise.kernel_law:
            self._cells[...] = self.noise.for_kernel(image)
        else:
            self._evidence = self.noise.prepare(image, self.window)

    def log_ratio(self, cells: Any, amplitudes: Any) -> Array:
        """log p(frame | target) - log p(frame | noise) for targets at `cells`: their rows, and their columns.

        A target outside the frame gets -1e30.
        """
        arrays = np.broadcast_arrays(*cells, amplitudes)
        ratios, _ = self.evaluate(*(np.array(values, np.float32).ravel() for values in arrays))
        return ratios.reshape(np.broadcast(*arrays).shape)

    def evaluate(self, rows: Array, columns: Array, amplitudes: Array) -> tuple[Array, int]:
        """`log_ratio` for contiguous float32 arrays of one length, and the number outside the frame."""
        if rows.size > self._chunk:
            parts = [slice(start, start + self._chunk) for start in range(0, rows.size, self._chunk)]
            ratios, outside = zip(*(self.evaluate(rows[p], columns[p], amplitudes[p]) for p in parts), strict=True)
            return np.concatenate(ratios), sum(outside)
        out = np.empty(rows.size, np.float32)
        law = self.noise.kernel_law
        sensor = self.window.sensor
        windows = self.window.around(rows, columns, amplitudes)
        if law:
            return out, window_ratios(law.formula, law.log_factor, self._evidence, tuple(windows), out)
        out[:] = self.noise.weigh(self._evidence, self.window.patch(windows))
        return out, rule_out_beyond(rows, columns, sensor.low, sensor.high, out)
