"""K and Weibull clutter as spherically invariant vectors: complex Gaussian noise times a shared texture.

With unit power in each quadrature, a group of n cells with summed squared magnitude e has the density
(2 pi)^-n h_2n(e). Groups run along the last axis; the last one in a row may be short.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from tbdrun.arrays import Array
from tbdrun.models.echo import Echo
from tbdrun.models.kernels import coupled, pooled
from tbdrun.models.kernels.spherical import spherical_planes
from tbdrun.models.kernels.tables import WIDE_FIRST, WIDE_LENGTH, WIDE_OCTAVES
from tbdrun.models.noise.base import CoupledNoise, KernelLaw, Noise, PowerSpec, complex_normal
from tbdrun.models.noise.shared.mapped import Averaged
from tbdrun.models.window import Layout, Patch
from tbdrun.numerics.random import Random
from tbdrun.parameters.base import Problem

# log h_2n is tabulated against log e. It can be infinite at 0, which quantised data reach, so e stops at 1e-12.
_LOG_START = math.log(1e-12)
_KNOTS_PER_UNIT = 48.0
_BRIGHTEST = 100  # times the RMS, which is 40 dB
_KNOTS = np.arange(int(64 * _KNOTS_PER_UNIT))


class ClutterSpec(PowerSpec):
    texture_cells: int = Field(
        1, ge=1, le=1024, description="Neighbours along the last axis that share one draw of the texture."
    )
    detector: Literal["none", "envelope", "power"] = Field(
        "none", description="What a frame holds. `none` is the complex value, in which a steady target has phase 0."
    )

    @property
    def frame_kind(self) -> str:  # type: ignore[override]
        return "complex" if self.detector == "none" else self.detector


class TextureTail(NamedTuple):
    """The texture's density falls off as exp(-w) on the right, where log w = (log texture - `origin`) / `width`."""

    origin: float
    width: float
    usual: float  # w at a usual texture


class Groups(NamedTuple):
    """Of the cells that carry evidence; the others are in group -1."""

    of_cells: Array
    energies: Array
    counts: Array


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
    is_spiky = True
    frame_kind = "complex"

    def __init__(self, parameters: Any) -> None:
        super().__init__(parameters)
        self.shape: float = parameters.shape
        self.texture_cells: int = parameters.texture_cells
        self._scale = (2 / self.power) ** 0.5
        self._table = np.zeros((1, _KNOTS.size - 1, 4))
        self._table_rows = np.zeros(self.texture_cells + 1, np.intp)  # by cells in a group; row 0 is for none
        # The same in float32, for particles. Curves are added as groups of their sizes are met.
        self._curves = np.zeros(self.texture_cells + 1, np.intp)
        self._set_kernel_law(np.zeros(WIDE_LENGTH, np.float32))  # blank, until the first takes its place

    @classmethod
    def for_frames(cls, parameters: Any, shape: tuple[int, ...], echo: Echo) -> Noise:
        if parameters.detector == "none" and not echo.hides_phase:
            return cls(parameters)
        from tbdrun.models.noise.shared import spiky  # SciPy adds half a second to a start

        kind = spiky.SeparateClutter if parameters.texture_cells == 1 else spiky.GroupedClutter
        if echo.shape_by("frame"):
            return Averaged(kind(cls(parameters), Echo()), echo)
        return kind(cls(parameters), echo)

    @classmethod
    def find_echo_conflicts(cls, parameters: Any, echo: Echo) -> Iterator[Problem]:
        if parameters.detector == "none" and (echo.phase == "random" or echo.shape_by("frame")):
            yield (
                ("phase",) if echo.phase == "random" else ("fluctuation_draw",),
                f"complex {parameters.type} clutter has no ratio for cells that share an unknown phase or power; "
                "set noise.detector to envelope or power",
            )

    @property
    @abstractmethod
    def tail(self) -> TextureTail | None:
        """None where the texture is constant."""

    @abstractmethod
    def log_texture_density(self, logs: Array) -> Array:
        """Of the log of the texture."""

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
        frames += signal
        return np.asarray(frames)

    def groups(self, known: Array, powers: Array) -> Groups:
        columns = np.arange(known.shape[-1])
        starts = columns[:: self.texture_cells]
        energies = np.add.reduceat(np.where(known, powers, 0), starts, axis=-1)
        numbers = np.arange(energies.size).reshape(energies.shape)[..., columns // self.texture_cells]
        counts = np.add.reduceat(known, starts, axis=-1, dtype=np.intp)
        return Groups(np.where(known, numbers, -1), energies.ravel(), counts.ravel())

    def suits_kernel(self, frame: Array) -> bool:
        """Taking a bright target out of a group's energy leaves too few of float32's digits."""
        return self.texture_cells == 1 or not (np.abs(frame.real) > _BRIGHTEST * self.power**0.5).any()

    def for_kernel(self, frames: Array) -> Array:
        assert self.kernel_law
        lines = np.ascontiguousarray(frames, np.complex64).reshape(-1, frames.shape[-1])
        planes = np.empty((4, frames.size), np.float32)
        while size := spherical_planes(lines, self._scale, self.texture_cells, self._curves, self._wide, planes):
            from tbdrun.models.noise.shared.tables import tabulate_curve  # SciPy adds half a second to a start

            curve = tabulate_curve(lambda energy: self.log_h(energy + WIDE_FIRST, size), WIDE_FIRST, WIDE_OCTAVES)
            self._curves[size] = self._curves.max() + 1
            self._set_kernel_law(np.concatenate([self._wide[: WIDE_LENGTH * (self._curves[size] - 1)], curve]))
        return planes[: self.kernel_law.planes].reshape(-1, *frames.shape)

    def _set_kernel_law(self, table: Array) -> None:
        self._wide = table
        is_alone = self.texture_cells == 1
        law = (pooled.Spherical if is_alone else pooled.Grouped)(self._scale, table)
        self.kernel_law = KernelLaw(law, is_pooled=True, planes=3 if is_alone else 4, is_by_cell=is_alone)

    def prepare(self, frames: Array, layout: Layout) -> Evidence:
        values = frames.astype(np.complex128) * self._scale
        groups = self.groups(~np.isnan(values), values.real**2 + values.imag**2)
        rows = self._rows_for(groups.counts)
        table = (self._table, _LOG_START, _KNOTS_PER_UNIT)
        return Evidence(
            layout.pad(values.real, 0, np.float64),
            layout.pad(groups.of_cells, -1, np.int32),
            groups.energies,
            rows,
            coupled.group_densities(groups.energies, rows, *table),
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
