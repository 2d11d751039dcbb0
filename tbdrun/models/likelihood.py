"""The likelihood ratio of one frame, for any sensor and noise law."""

from typing import Any

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.noise import Noise
from tbdrun.models.sensors import Sensor
from tbdrun.models.window import Window
from tbdrun.scenario.filters import Window as WindowSpec

# Particles go through in chunks whose responses fit the processor's cache, so cost is linear in their number.
_CHUNK_VALUES = 2**17
_MOST_VALUES = 2**22


class Likelihood:
    def __init__(self, sensor: Sensor, noise: Noise, window: WindowSpec = None) -> None:
        self.noise = noise
        self.window = Window(sensor, window)
        cells = self.window.steps.size
        self._chunk = max(_CHUNK_VALUES // cells, min(256, _MOST_VALUES // cells), 1)
        self._evidence: Any = None

    def load(self, frame: Array) -> None:
        self._evidence = self.noise.prepare(frame.reshape(self.window.shape), self.window)

    def log_ratio(self, cells: Array, amplitudes: Array) -> Array:
        """log p(frame | target) - log p(frame | noise) for float32 `cells` (2, n) and `amplitudes` (n)."""
        parts = []
        for start in range(0, amplitudes.size, self._chunk):
            chunk = slice(start, start + self._chunk)
            patch = self.window.patch(cells[0, chunk], cells[1, chunk], amplitudes[chunk])
            parts.append(self.noise.weigh(self._evidence, patch).astype(np.float32, copy=False))
        return parts[0] if len(parts) == 1 else np.concatenate(parts or [np.empty(0, np.float32)])
