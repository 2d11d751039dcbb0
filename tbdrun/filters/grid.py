"""The optimal detector and tracker of Bruno and Moura, on a grid of states and one absent state.

A state is a position and a mode, which is a velocity and an amplitude level; on a lattice with a known amplitude
there is one mode. A mode moves the positions by a short band on each axis, so a scan costs O(states).
"""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from pydantic import Field

from tbdrun.arrays import COLUMN, ROW, Array, X, Y
from tbdrun.filters.base import ScanFilter, blank_estimates
from tbdrun.filters.kernels import grid as kernels
from tbdrun.filters.shared.cell_map import CellsFilter, CellsSpec, bin_centres
from tbdrun.filters.shared.chances import log_odds
from tbdrun.models.belief import Belief
from tbdrun.models.model import Model
from tbdrun.parameters.base import Problem
from tbdrun.parameters.limits import CellCount, Probability


class Band(NamedTuple):
    """A position moves by first + k with the chance taps[k]."""

    first: int
    taps: Array


class Axis(NamedTuple):
    """The speeds along one axis of the frame, the band of each, and the chances of changing speed."""

    speeds: Array
    bands: list[Band]
    mixing: Array


class GridFilter(CellsFilter, ScanFilter):
    """The exact recursion over a grid of states and an absent state (Bruno and Moura)."""

    bayesian = True

    class Parameters(CellsSpec):
        velocities: int = Field(7, ge=1, le=101, description="Velocities on each axis, for the `image` sensor.")
        gate: CellCount | None = Field(
            None, description="After acquisition, search only this many cells either side of the prediction."
        )
        acquire: Probability = Field(
            0.99, description="The gate is in use while the chance of a target inside it is above this."
        )

    @classmethod
    def find_conflicts(cls, parameters: Parameters, belief: Belief) -> Iterator[Problem]:
        sensor = belief.sensor
        if not sensor.part_class.cells_are_position:
            yield (
                ("type",),
                f"grid takes the lattice and image sensors, whose cells are the position, not {sensor.type}",
            )
        if not belief.motion.part_class.is_linear and belief.motion.part_class.can_be_assumed:
            yield ("type",), f"grid takes constant_velocity or random_walk, not {belief.motion.type}; set assume.motion"
        if belief.amplitude_q and belief.echo.shape_by("trial"):
            yield ("type",), "grid has no even levels for a power drawn once a trial to walk on; assume amplitude_q 0"
        yield from super().find_conflicts(parameters, belief)

    @classmethod
    def working_bytes(cls, parameters: Parameters, belief: Belief) -> float:
        axes = len(belief.sensor.cells or ())
        velocities: int = parameters.velocities**axes if belief.motion.part_class.has_velocity else 1
        return 16 * parameters.grid_points(belief.sensor) * parameters.amplitude_levels(belief) * (1 + velocities)

    def __init__(self, parameters: Parameters, model: Model) -> None:
        super().__init__(parameters, model)
        self.values_per_frame = self.map.amplitudes.size * math.prod(self.map.shape)
        down, across = self._axis(ROW, Y), self._axis(COLUMN, X)
        amplitudes = self.map.amplitudes
        level_mixing = _diffusion(amplitudes.size, model.amplitude_q, np.ptp(model.amplitudes) / amplitudes.size)
        # For each mode: its amplitude level, and which speed it has on each axis.
        levels, downs, acrosses = np.indices((amplitudes.size, down.speeds.size, across.speeds.size)).reshape(3, -1)
        modes = kernels.Modes(
            levels=levels,
            amplitudes=amplitudes[levels],
            vy=down.speeds[downs],
            vx=across.speeds[acrosses],
            down=_tabulate([down.bands[index] for index in downs], self.map.shape[ROW]),
            across=_tabulate([across.bands[index] for index in acrosses], self.map.shape[COLUMN]),
            links=_links(level_mixing, down.mixing, across.mixing),
        )
        settings = kernels.Settings(
            p_birth=float(model.p_birth),
            p_death=float(model.p_death),
            gate=int(parameters.gate * self.map.factors.max()) if parameters.gate else -1,
            acquire=float(parameters.acquire),
            row_points=float(self.map.factors[ROW]),
            column_points=float(self.map.factors[COLUMN]),
        )
        self.pmf = np.ones((levels.size, *self.map.shape))
        self._first_memory = kernels.begin(self.pmf, log_odds(model.p_initial), modes)
        self._modes = kernels.plain(modes)
        self._settings = kernels.plain(settings)

    def start(self) -> None:
        self.pmf.fill(1)
        self.memory = self._first_memory.copy()

    def scan(self, frames: Array) -> Array:
        estimates = blank_estimates(len(frames))
        kernels.forward(self.map.log_ratios(frames), self.pmf, self.memory, self._modes, self._settings, estimates)
        return estimates

    def density(self) -> Array:
        top, bottom, left, right = self.memory[kernels.TOP : kernels.RIGHT + 1].astype(int)
        density = np.zeros(self.map.shape)  # outside the gate the pmf holds leftovers
        density[top:bottom, left:right] = self.pmf[:, top:bottom, left:right].sum(axis=0)
        return np.asarray(density / density.sum())

    def _axis(self, axis: int, row: int) -> Axis:
        """The motion along an axis of the frame, which shows this row of the state."""
        model = self.model
        motion = model.motion
        if row in model.missing_rows:
            return Axis(np.zeros(1), [Band(0, np.ones(1))], np.ones((1, 1)))
        if walk := motion.walk:
            taps = np.array([walk.p_back, max(1 - walk.p_back - walk.p_forward, 0), walk.p_forward])
            return Axis(np.zeros(1), [Band(int(walk.drift[walk.rows.index(row)]) - 1, taps)], np.ones((1, 1)))
        count = self.parameters.velocities if model.max_speed else 1
        speeds = bin_centres(-model.max_speed, model.max_speed, count)
        width = 2 * model.max_speed / count
        factor = self.map.factors[axis]
        # A speed stands for its whole bin, which blurs the step.
        variance = (motion.covariance[row, row] + (width * model.period) ** 2 / 12) * factor**2
        bands = [_band(speed * model.period * factor, variance) for speed in speeds]
        return Axis(speeds, bands, _diffusion(count, motion.covariance[row + 1, row + 1], width))


def _bell(variance: float) -> Array:
    """Symmetric taps with this variance."""
    if variance <= 0.5:
        return np.array([variance / 2, 1 - variance, variance / 2]) if variance > 0 else np.ones(1)
    reach = min(math.ceil(4 * variance**0.5), 10_000)
    taps = np.exp(-(np.arange(-reach, reach + 1) ** 2) / (2 * variance))
    return np.asarray(taps / taps.sum())


def _band(step: float, variance: float) -> Band:
    whole, fraction = divmod(step, 1)
    blur = _bell(variance - fraction * (1 - fraction))  # splitting the step between two points has blurred it too
    return Band(int(whole) - blur.size // 2, np.convolve([1 - fraction, fraction], blur))


def _diffusion(bins: int, variance: float, width: float) -> Array:
    """The chances [to, from] of a random step between bins; a step past the end stays in the last."""
    taps = _bell(variance / width**2) if bins > 1 and variance else np.ones(1)
    chances = np.zeros((bins, bins))
    for step, chance in enumerate(taps, -(taps.size // 2)):
        chances[np.clip(np.arange(bins) + step, 0, bins - 1), np.arange(bins)] += chance
    return chances


def _tabulate(bands: list[Band], size: int) -> kernels.Moves:
    firsts = np.array([band.first for band in bands])
    taps = np.zeros((len(bands), max(band.taps.size for band in bands)))
    leaving = np.zeros((len(bands), size))
    for mode, (first, band) in enumerate(bands):
        taps[mode, : band.size] = band
        for step, chance in enumerate(band, first):
            leaving[mode, : max(-step, 0)] += chance
            leaving[mode, max(size - step, 0) :] += chance
    return kernels.Moves(firsts, taps, leaving)


def _links(*factors: Array) -> kernels.Links:
    """The Kronecker product of the factors."""
    starts = [0]
    sources = []
    chances = []
    for rows in product(*factors):
        row = np.einsum("i,j,k->ijk", *rows).ravel()
        sources += np.flatnonzero(row).tolist()
        chances += row[row > 0].tolist()
        starts.append(len(sources))
    return kernels.Links(np.array(starts), np.array(sources), np.array(chances))
