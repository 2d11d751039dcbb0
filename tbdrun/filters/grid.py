"""The optimal Bayes detector and tracker on a grid: the forward recursion of a hidden Markov model.

With T the transition matrix and L the frame's likelihood ratio, which is 1 for the one state without a target,

    p(i) ∝ L(i) Σ T(i | j) p(j)

A state is a position and a mode, which is a velocity and an amplitude level. On a lattice with a known amplitude there
is one mode, and this is the filter of Bruno and Moura, "Optimal detection and tracking of randomly moving targets".
Within a mode T is banded on each axis, so a frame costs O(states).
"""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from pydantic import Field

from tbdrun.arrays import COLUMN, ROW, Array, X, Y
from tbdrun.filters.base import EXISTENCE_KEYS, ScanFilter, blank_estimates
from tbdrun.filters.kernels import grid as kernels
from tbdrun.filters.shared.likelihood_map import GridSearchFilter, GridSearchSpec, bin_centres
from tbdrun.filters.shared.log_probabilities import logit
from tbdrun.models.belief import Belief
from tbdrun.models.model import Model
from tbdrun.parameters.base import Problem
from tbdrun.parameters.limits import CellCount, Probability


class Band(NamedTuple):
    """A band of the transition matrix: a position moves by first + k with the probability taps[k]."""

    first: int
    taps: Array


class AxisMotion(NamedTuple):
    """The speeds along one axis of the frame, the band of each, and the probabilities [to, from] of changing speed."""

    speeds: Array
    bands: list[Band]
    mixing: Array


class GridFilter(GridSearchFilter, ScanFilter):
    """The exact recursion over a grid of states and an absent state (Bruno and Moura)."""

    tuning_keys = EXISTENCE_KEYS
    bayesian = True

    class Parameters(GridSearchSpec):
        velocities: int = Field(7, ge=1, le=101, description="Velocities on each axis, for the `image` sensor.")
        gate: CellCount | None = Field(
            None, description="After acquisition, search only this many cells either side of the prediction."
        )
        acquire: Probability = Field(
            0.99, description="The gate is in use while the probability of a target inside it is above this."
        )

    @classmethod
    def find_conflicts(cls, parameters: Parameters, belief: Belief) -> Iterator[Problem]:
        sensor = belief.sensor
        if not sensor.part_class.cells_are_position:
            reason = f"grid takes the lattice and image sensors, whose cells are the position, not {sensor.type}"
            yield ("type",), reason
        if not belief.motion.part_class.is_linear and belief.motion.part_class.can_be_assumed:
            yield ("type",), f"grid takes constant_velocity or random_walk, not {belief.motion.type}; set assume.motion"
        if parameters.gate and sensor.wrapping_axes:
            yield ("gate",), "is a box that cannot cross a seam; leave it out where an axis wraps"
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
            down=_tabulate([down.bands[index] for index in downs], self.map.shape[ROW], model.frame.periods[ROW] > 0),
            across=_tabulate(
                [across.bands[index] for index in acrosses], self.map.shape[COLUMN], model.frame.periods[COLUMN] > 0
            ),
            mode_transitions=_mode_transitions(level_mixing, down.mixing, across.mixing),
        )
        gate = int(parameters.gate * self.map.factors.max()) if parameters.gate else -1
        self.pmf = np.ones((levels.size, *self.map.shape))
        self._initial_memory = kernels.initial_memory(self.pmf, logit(model.p_initial), modes)
        self._modes = kernels.as_plain_tuples(modes)
        self._settings = (model.p_birth, model.p_death, gate, parameters.acquire, *map(float, self.map.factors))

    def start(self) -> None:
        self.pmf.fill(1)
        self.memory = self._initial_memory.copy()

    def scan(self, frames: Array) -> Array:
        estimates = blank_estimates(len(frames))
        kernels.forward(self.map.log_ratios(frames), self.pmf, self.memory, self._modes, self._settings, estimates)
        return estimates

    def density(self) -> Array:
        top, bottom, left, right = self.memory[kernels.TOP : kernels.RIGHT + 1].astype(int)
        density = np.zeros(self.map.shape)  # outside the gate the pmf holds leftovers
        density[top:bottom, left:right] = self.pmf[:, top:bottom, left:right].sum(axis=0)
        return np.asarray(density / density.sum())

    def _axis(self, axis: int, row: int) -> AxisMotion:
        """Return the motion along an axis of the frame, which shows this row of the state."""
        model = self.model
        motion = model.motion
        if row in model.missing_rows:
            return AxisMotion(np.zeros(1), [Band(0, np.ones(1))], np.ones((1, 1)))
        if walk := motion.walk:
            taps = np.array([walk.p_back, max(1 - walk.p_back - walk.p_forward, 0), walk.p_forward])
            return AxisMotion(np.zeros(1), [Band(int(walk.drift[walk.rows.index(row)]) - 1, taps)], np.ones((1, 1)))
        count = self.parameters.velocities if model.max_speed else 1
        speeds = bin_centres(-model.max_speed, model.max_speed, count)
        width = 2 * model.max_speed / count
        factor = self.map.factors[axis]
        # A speed stands for its whole bin, which spreads the step.
        variance = (motion.covariance[row, row] + (width * model.period) ** 2 / 12) * factor**2
        bands = [_band(speed * model.period * factor, variance) for speed in speeds]
        return AxisMotion(speeds, bands, _diffusion(count, motion.covariance[row + 1, row + 1], width))


def _gaussian_taps(variance: float) -> Array:
    """Return symmetric taps with this variance that add up to 1."""
    if variance <= 0.5:
        return np.array([variance / 2, 1 - variance, variance / 2]) if variance > 0 else np.ones(1)
    reach = min(math.ceil(4 * variance**0.5), 10_000)
    taps = np.exp(-(np.arange(-reach, reach + 1) ** 2) / (2 * variance))
    return np.asarray(taps / taps.sum())


def _band(step: float, variance: float) -> Band:
    """Return the band of a step with this mean and variance, in grid points."""
    whole, fraction = divmod(step, 1)
    # Splitting the step between two points adds some of the variance.
    spread = _gaussian_taps(variance - fraction * (1 - fraction))
    return Band(int(whole) - spread.size // 2, np.convolve([1 - fraction, fraction], spread))


def _diffusion(bins: int, variance: float, width: float) -> Array:
    """Return the probabilities [to, from] of a random step between bins. A step past the end stays in the last bin."""
    taps = _gaussian_taps(variance / width**2) if bins > 1 and variance else np.ones(1)
    probabilities = np.zeros((bins, bins))
    for step, probability in enumerate(taps, -(taps.size // 2)):
        probabilities[np.clip(np.arange(bins) + step, 0, bins - 1), np.arange(bins)] += probability
    return probabilities


def _tabulate(bands: list[Band], size: int, wraps: bool) -> kernels.AxisTransitions:
    """Return the modes' bands as arrays, for an axis of `size` grid points."""
    firsts = np.array([band.first for band in bands])
    taps = np.zeros((len(bands), max(band.taps.size for band in bands)))
    leaving = np.zeros((len(bands), size))
    for mode, (first, band) in enumerate(bands):
        taps[mode, : band.size] = band
        for step, probability in enumerate(band, first):
            leaving[mode, : max(-step, 0)] += probability
            leaving[mode, max(size - step, 0) :] += probability
    return kernels.AxisTransitions(firsts, taps, leaving * (not wraps), int(size * wraps))


def _mode_transitions(*factors: Array) -> kernels.ModeTransitions:
    """Return the Kronecker product of the factors, as a sparse matrix."""
    starts = [0]
    sources = []
    probabilities = []
    for rows in product(*factors):
        row = np.einsum("i,j,k->ijk", *rows).ravel()
        sources += np.flatnonzero(row).tolist()
        probabilities += row[row > 0].tolist()
        starts.append(len(sources))
    return kernels.ModeTransitions(np.array(starts), np.array(sources), np.array(probabilities))
