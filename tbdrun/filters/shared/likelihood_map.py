"""Likelihood ratios on a grid of positions and amplitudes, for the filters that search all of it."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from pydantic import Field

from tbdrun.arrays import COLUMN, ROW, Array
from tbdrun.filters.shared.windowed import WindowedFilter, WindowedSpec
from tbdrun.models.belief import Belief
from tbdrun.models.likelihood import Likelihood
from tbdrun.models.model import Model
from tbdrun.models.sensors.base import SensorSpec
from tbdrun.models.window import Window
from tbdrun.parameters.base import Problem


class GridSearchSpec(WindowedSpec):
    oversample: int | None = Field(
        None,
        ge=1,
        le=16,
        description="Grid points a cell on each axis. Default: 2, or more for a narrow PSF; 1 on a lattice.",
    )
    amplitudes: int = Field(3, ge=1, le=64, description="Levels into which an unknown amplitude is quantised.")

    def points_per_cell(self, sensor: SensorSpec) -> int:
        """Return `oversample`, or its default for this sensor."""
        if sensor.part_class.whole_cells:
            return 1
        return self.oversample or min(max(math.ceil(1.2 / sensor.part_class.finest_detail(sensor)), 2), 8)

    def grid_points(self, sensor: SensorSpec) -> int:
        """Return the number of positions on the whole grid."""
        return math.prod(size * self.points_per_cell(sensor) for size in sensor.cells or ())

    def amplitude_levels(self, belief: Belief) -> int:
        """Return the number of amplitudes on the grid, which is 1 if the amplitude is known."""
        return self.amplitudes if isinstance(belief.snr_db, tuple) or belief.echo.shape_by("trial") else 1


class GridSearchFilter(WindowedFilter):
    """A filter that searches a `LikelihoodMap`. Its `Parameters` extend `GridSearchSpec`."""

    @classmethod
    def find_conflicts(cls, parameters: Any, belief: Belief) -> Iterator[Problem]:
        if belief.sensor.part_class.whole_cells and (parameters.oversample or 1) > 1:
            yield ("oversample",), "should be 1 on a lattice, where a target sits on a whole cell"
        if belief.sensor.is_curved:
            yield (
                ("type",),
                f"{parameters.type} takes frames of one or two axes over which a target's steps are alike, and "
                f"those of this {belief.sensor.type} sensor are not; use a particle filter",
            )
        yield from super().find_conflicts(parameters, belief)

    def __init__(self, parameters: Any, model: Model) -> None:
        super().__init__(parameters, model)
        self.map = LikelihoodMap(parameters, model)


class LikelihoodMap:
    """A grid of positions and amplitudes, with a template of the signal for each amplitude and sub-cell offset."""

    def __init__(self, spec: GridSearchSpec, model: Model) -> None:
        sensor = model.sensor
        self.noise = model.noise
        self._low = model.frame.low[:, None]
        factor = spec.points_per_cell(sensor.parameters)
        self.factors = np.array([factor if cells > 1 else 1 for cells in sensor.shape])
        self.shape: tuple[int, ...] = tuple((self.factors * sensor.shape).tolist())
        self.amplitudes = _amplitude_levels(model, spec.amplitudes)
        # A template is the same at every cell, and ends at the frame's edges. Otherwise each point is a particle.
        self._likelihood = None
        if model.frame.wraps or model.noise.axis_transforms or sensor.range_law or sensor.cell_gains is not None:
            self._likelihood = Likelihood(sensor, model.noise, spec.window)
            self._positions = tuple(self.to_cells(np.indices(self.shape).reshape(2, -1)).astype(np.float32))
        window = Window(sensor, spec.window)
        self._templates = {
            (level, *phase): window.template(amplitude, tuple(self.to_cells(np.array(phase)[:, None])[:, 0]))
            for level, amplitude in enumerate(self.amplitudes)
            for phase in product(*map(range, self.factors))
        }

    def log_ratios(self, frames: Array) -> Array:
        """Return the log likelihood ratios on the grid, as (frames, amplitudes, rows, columns)."""
        if self._likelihood:
            return np.array([self._of_particles(self._likelihood, frame) for frame in frames], np.float64)
        if len(self._templates) == 1:
            return self.noise.ratio_map(frames, self._templates[0, 0, 0])[:, None]
        ratios = np.empty((len(frames), self.amplitudes.size, *self.shape))
        for (level, row, column), template in self._templates.items():
            points = ratios[:, level, row :: self.factors[ROW], column :: self.factors[COLUMN]]
            points[:] = self.noise.ratio_map(frames, template)
        return ratios

    def _of_particles(self, likelihood: Likelihood, frame: Array) -> Array:
        likelihood.load(frame)
        amplitudes = (np.full(math.prod(self.shape), level, np.float32) for level in self.amplitudes)
        return np.reshape([likelihood.evaluate(self._positions, one)[0] for one in amplitudes], (-1, *self.shape))

    def to_cells(self, points: Array) -> Array:
        """Return the positions in the frame (2, n) of grid points given by row and column (2, n)."""
        return np.asarray((points + 0.5) / self.factors[:, None] + self._low)


def _amplitude_levels(model: Model, count: int) -> Array:
    """Return up to `count` equally likely amplitudes that approximate the prior."""
    low, high = model.amplitudes
    if model.echo.shape_by("trial"):
        amplitudes = np.outer(bin_centres(low, high, 16), model.echo.gain_levels(256))
        return np.asarray(np.quantile(amplitudes, bin_centres(0, 1, count)))
    return bin_centres(low, high, count if high > low else 1)


def bin_centres(low: float, high: float, bins: int) -> Array:
    """Return the centres of equal bins from `low` to `high`, as (bins,)."""
    return low + (high - low) * (np.arange(bins) + 0.5) / bins
