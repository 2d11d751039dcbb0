"""K and Weibull clutter as spherically invariant vectors: complex Gaussian noise times a shared texture.

With unit power in each quadrature, a group of n cells with summed squared magnitude e has the density
(2 pi)^-n h_2n(e). Groups run along the last axis; the last one in a row may be short.
"""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from tbdrun.arrays import Array
from tbdrun.models.kernels import coupled
from tbdrun.models.noise.base import CoupledNoise, PowerSpec, complex_normal
from tbdrun.models.window import Layout, Patch
from tbdrun.numerics.random import Random

# log h_2n is tabulated against log e. It can be infinite at 0, which quantised data reach, so e stops at 1e-12.
_LOG_START = math.log(1e-12)
_KNOTS_PER_UNIT = 48.0
_KNOTS = np.arange(int(64 * _KNOTS_PER_UNIT))


class ClutterSpec(PowerSpec):
    texture_cells: int = Field(
        1, ge=1, le=1024, description="Neighbours along the last axis that share one draw of the texture."
    )


class Evidence(NamedTuple):
    """The arguments of `coupled.spherical` that come from the frames."""

    plane: Array
    groups: Array
    energies: Array
    rows: Array
    log_densities: Array
    table: Array
    start: float
    density: float


class Clutter(CoupledNoise):
    frame_kind = "complex"

    def __init__(self, parameters: Any) -> None:
        super().__init__(parameters)
        self.shape: float = parameters.shape
        self.texture_cells: int = parameters.texture_cells
        self._scale = (2 / self.power) ** 0.5
        self._table = np.zeros((1, _KNOTS.size - 1, 4))
        self._table_rows = np.zeros(self.texture_cells + 1, np.intp)  # by cells in a group; row 0 is for none

    @abstractmethod
    def texture(self, size: tuple[int, ...], generator: np.random.Generator) -> Array:
        """Power factors with mean 1."""

    @abstractmethod
    def log_h(self, energy: Array, cells: int) -> Array:
        """log h_2n for n `cells`."""

    def draw(self, signal: Array, random: Random) -> Array:
        columns = signal.shape[-1]
        texture = self.texture((*signal.shape[:-1], -(-columns // self.texture_cells)), random.generator)
        gain = (np.sqrt(texture) / self._scale).astype(np.float32)
        frames = complex_normal(signal.shape, random) * gain[..., np.arange(columns) // self.texture_cells]
        frames.real += signal
        return np.asarray(frames)

    def prepare(self, frames: Array, layout: Layout) -> Evidence:
        values = frames.astype(np.complex128) * self._scale
        known = ~np.isnan(values)
        columns = np.arange(frames.shape[-1])
        starts = columns[:: self.texture_cells]
        energies = np.add.reduceat(np.where(known, values.real**2 + values.imag**2, 0), starts, axis=-1)
        groups = np.arange(energies.size).reshape(energies.shape)[..., columns // self.texture_cells]
        rows = self._rows_for(np.add.reduceat(known, starts, axis=-1, dtype=np.intp).ravel())
        table = (self._table, _LOG_START, _KNOTS_PER_UNIT)
        return Evidence(
            layout.pad(values.real, 0, np.float64),
            layout.pad(np.where(known, groups, -1), -1, np.int32),
            energies.ravel(),
            rows,
            coupled.group_densities(energies.ravel(), rows, *table),
            *table,
        )

    def weigh(self, evidence: Evidence, patch: Patch) -> Array:
        return coupled.spherical(*evidence, *patch, self._scale)

    def _rows_for(self, sizes: Array) -> Array:
        for size in np.flatnonzero(np.bincount(sizes)):
            if size and not self._table_rows[size]:
                from scipy.interpolate import CubicSpline  # slow to import, and reading a scenario does not need it

                values = self.log_h(np.exp(_LOG_START + _KNOTS / _KNOTS_PER_UNIT), int(size))
                self._table_rows[size] = len(self._table)
                self._table = np.concatenate([self._table, CubicSpline(_KNOTS, values).c.T[None]])
        return np.asarray(self._table_rows[sizes])
