"""The optimal detector and tracker of Bruno and Moura, on a grid of states and one absent state.

A state is a position and a mode, which is a velocity and an amplitude level; on a lattice with a known amplitude
there is one mode. A mode moves the positions by a short band on each axis, so a scan costs O(states).
"""

import math
from itertools import product
from typing import Any

import numpy as np

from tbdrun.arrays import Array, X, Y
from tbdrun.filters.base import ScanFilter, blank_estimates
from tbdrun.filters.cell_map import CellMap, bin_centres
from tbdrun.filters.chances import log_odds
from tbdrun.filters.kernels import grid as kernels
from tbdrun.models.model import Model
from tbdrun.models.motion import RandomWalk

Band = tuple[int, Array]  # a position moves by first + k with the chance taps[k]


class GridFilter(ScanFilter):
    bayesian = True

    def __init__(self, parameters: Any, model: Model) -> None:
        super().__init__(parameters, model)
        self.map = CellMap(parameters, model)
        self.values_per_frame = self.map.amplitudes.size * math.prod(self.map.shape)
        (row_speeds, row_bands, row_mixing), (column_speeds, column_bands, column_mixing) = map(self._axis, (0, 1))
        levels = self.map.amplitudes
        level_mixing = _diffusion(levels.size, model.amplitude_q, np.ptp(model.amplitudes) / levels.size)
        modes = np.array(list(product(range(levels.size), range(row_speeds.size), range(column_speeds.size))))
        self.mode_values = np.array([levels[modes[:, 0]], row_speeds[modes[:, 1]], column_speeds[modes[:, 2]]])
        self.levels = np.ascontiguousarray(modes[:, 0])
        self.moves = (
            *_tabulate([row_bands[index] for index in modes[:, 1]], self.map.shape[0]),
            *_tabulate([column_bands[index] for index in modes[:, 2]], self.map.shape[1]),
        )
        self.mixing = _links(level_mixing, row_mixing, column_mixing)
        gate = parameters.gate * self.map.factors.max() if parameters.gate else -1
        self.settings = np.array([model.p_birth, model.p_death, gate, parameters.acquire, *self.map.factors])
        self.pmf = np.ones((self.levels.size, *self.map.shape))
        self._first_memory = kernels.begin(self.pmf, log_odds(model.p_initial), self.moves)

    def start(self) -> None:
        self.pmf.fill(1)
        self.memory = self._first_memory.copy()

    def scan(self, frames: Array) -> Array:
        estimates = blank_estimates(len(frames))
        ratios, grid = self.map.log_ratios(frames), (self.levels, self.moves, self.mixing, self.mode_values)
        kernels.forward(ratios, self.pmf, self.memory, grid, self.settings, estimates)
        return estimates

    def density(self) -> Array:
        top, bottom, left, right = self.memory[kernels.TOP : kernels.RIGHT + 1].astype(int)
        density = np.zeros(self.map.shape)  # outside the gate the pmf holds leftovers
        density[top:bottom, left:right] = self.pmf[:, top:bottom, left:right].sum(axis=0)
        return np.asarray(density / density.sum())

    def _axis(self, axis: int) -> tuple[Array, list[Band], Array]:
        """The speeds along rows (0) or columns (1), the band of each, and the chances of changing speed."""
        model, motion, row = self.model, self.model.motion, (Y, X)[axis]
        if row in model.missing_rows:
            return np.zeros(1), [(0, np.ones(1))], np.ones((1, 1))
        if isinstance(motion, RandomWalk):
            taps = np.array([motion.p_back, max(1 - motion.p_back - motion.p_forward, 0), motion.p_forward])
            return np.zeros(1), [(int(motion.drift[motion.rows.index(row)]) - 1, taps)], np.ones((1, 1))
        count = self.parameters.velocities if model.max_speed else 1
        speeds, width = bin_centres(-model.max_speed, model.max_speed, count), 2 * model.max_speed / count
        factor = self.map.factors[axis]
        # A speed stands for its whole bin, which blurs the step.
        variance = (motion.covariance[row, row] + (width * model.period) ** 2 / 12) * factor**2
        bands = [_band(speed * model.period * factor, variance) for speed in speeds]
        return speeds, bands, _diffusion(count, motion.covariance[row + 1, row + 1], width)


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
    return int(whole) - blur.size // 2, np.convolve([1 - fraction, fraction], blur)


def _diffusion(bins: int, variance: float, width: float) -> Array:
    """The chances [to, from] of a random step between bins; a step past the end stays in the last."""
    taps = _bell(variance / width**2) if bins > 1 else np.ones(1)
    chances = np.zeros((bins, bins))
    for step, chance in enumerate(taps, -(taps.size // 2)):
        chances[np.clip(np.arange(bins) + step, 0, bins - 1), np.arange(bins)] += chance
    return chances


def _tabulate(bands: list[Band], size: int) -> tuple[Array, Array, Array]:
    """For each mode: the first step, the taps, and the chance of leaving the axis from each position."""
    firsts = np.array([first for first, _ in bands])
    taps, leaving = np.zeros((len(bands), max(band.size for _, band in bands))), np.zeros((len(bands), size))
    for mode, (first, band) in enumerate(bands):
        taps[mode, : band.size] = band
        for step, chance in enumerate(band, first):
            leaving[mode, : max(-step, 0)] += chance
            leaving[mode, max(size - step, 0) :] += chance
    return firsts, taps, leaving


def _links(*factors: Array) -> tuple[Array, Array, Array]:
    """The Kronecker product of the factors in compressed rows: where each row starts, columns and values."""
    starts, sources, chances = [0], [], []
    for rows in product(*factors):
        row = np.einsum("i,j,k->ijk", *rows).ravel()
        sources += np.flatnonzero(row).tolist()
        chances += row[row > 0].tolist()
        starts.append(len(sources))
    return np.array(starts), np.array(sources), np.array(chances)
