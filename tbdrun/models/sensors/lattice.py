"""Bruno and Moura's lattice: a fixed template, centred on a whole cell."""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.sensors.base import Sensor
from tbdrun.scenario.sensors import LatticeSpec


class LatticeSensor(Sensor):
    whole_cells = True

    def __init__(self, parameters: LatticeSpec) -> None:
        super().__init__(parameters)
        self.template = np.array(parameters.template_rows)
        self._framed = np.pad(self.template, 1)
        offsets = np.indices(self.template.shape).reshape(2, -1).T - (np.array(self.template.shape) - 1) // 2
        best = np.lexsort((np.abs(offsets).sum(axis=1), -np.abs(self.template).ravel()))[0]
        self.strongest = self.template.flat[best], tuple(offsets[best].tolist())

    def response(self, rows: Array, columns: Array) -> Array:
        down, across = (
            np.minimum(np.maximum(np.rint(offsets) + ((size - 1) // 2 + 1), 0), size + 1).astype(np.intp)
            for offsets, size in zip((rows, columns), self.template.shape, strict=True)
        )
        return np.asarray(self._framed[down, across])

    def render(self, cells: Array, amplitudes: Array) -> Array:
        (height, width), (rows, columns) = self.template.shape, self.shape
        top, left = np.rint(cells).astype(np.intp)[:, :, None, None]
        framed = np.zeros((amplitudes.size, rows + height, columns + width), np.float32)  # room for a cut template
        frames = np.arange(amplitudes.size)[:, None, None]
        framed[frames, top + np.arange(height)[:, None], left + np.arange(width)] = (
            amplitudes[:, None, None] * self.template
        )
        return framed[:, (height - 1) // 2 :, (width - 1) // 2 :][:, :rows, :columns]

    def place(self, states: Array, cells: Array) -> None:
        super().place(states, np.clip(np.rint(cells), 0, self.high[:, None] - 0.5) + 0.0)

    def default_window(self) -> tuple[int, int]:
        return self.template.shape[0], self.template.shape[1]
