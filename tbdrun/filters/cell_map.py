"""Likelihood ratios on a grid of positions and amplitudes, for the filters that search all of it."""

from itertools import product

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.model import Model
from tbdrun.models.window import Window
from tbdrun.scenario.filters import CellsSpec


class CellMap:
    def __init__(self, spec: CellsSpec, model: Model) -> None:
        sensor, (low, high) = model.sensor, model.amplitudes
        self.noise = model.noise
        factor = spec.points_per_cell(sensor.parameters)
        self.factors = np.array([factor if cells > 1 else 1 for cells in sensor.shape])
        self.shape: tuple[int, int] = tuple((self.factors * sensor.shape).tolist())
        self.amplitudes = bin_centres(low, high, spec.amplitudes if high > low else 1)
        window = Window(sensor, spec.window)
        self._templates = {
            (level, *phase): window.template(amplitude, tuple(self.to_cells(np.array(phase)[:, None])[:, 0]))
            for level, amplitude in enumerate(self.amplitudes)
            for phase in product(*map(range, self.factors))
        }

    def log_ratios(self, frames: Array) -> Array:
        """(frames, amplitudes, rows, columns) of the grid."""
        if len(self._templates) == 1:
            return self.noise.ratio_map(frames, self._templates[0, 0, 0])[:, None]
        ratios = np.empty((len(frames), self.amplitudes.size, *self.shape))
        for (level, row, column), template in self._templates.items():
            ratios[:, level, row :: self.factors[0], column :: self.factors[1]] = self.noise.ratio_map(frames, template)
        return ratios

    def to_cells(self, points: Array) -> Array:
        """Rows and columns of the grid, (2, n), as places in the frame."""
        return np.asarray((points + 0.5) / self.factors[:, None] - 0.5)


def bin_centres(low: float, high: float, bins: int) -> Array:
    return low + (high - low) * (np.arange(bins) + 0.5) / bins
