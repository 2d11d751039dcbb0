"""The state-dependent proposal, which draws a perturbation's position near the filter's own prediction.

It reaches the alarms that no fixed trajectory does: those of a tracker that strings weak detections together, or of a
particle filter whose few particles happen to lie in one place. With x_1 ... x_M a sample of the prediction, a frame's
likelihood ratio under the proposal is

    l = p_absent + p_uniform mean_x l(x) + (1 - p_absent - p_uniform) mean_m l(x_m).

Each x_m is first moved to a fixed point within the component's `radius` of it, and rounded to the grid.

The sample depends only on earlier frames and on the filter's own random numbers. It is therefore fixed when the frame
is drawn, and the ratio is exact however poor the prediction is.
"""

import math
from functools import cache

import numpy as np

from tbdrun.arrays import COMMON, STATE, STATE_SIZE, Array, X
from tbdrun.filters.base import Filter
from tbdrun.filters.shared.gates import GatingFilter
from tbdrun.models.frame import FrameGeometry
from tbdrun.models.model import Model
from tbdrun.numerics.random import Random
from tbdrun.rare.frame_densities import FrameDensity, GridIndex
from tbdrun.rare.kernels import proposal

_P_ABSENT = 0.05  # that the frame is left unchanged
_P_UNIFORM = 0.1  # that the position ignores the prediction
_SAMPLES = 512  # M above


class PositionPredictor:
    """A sampler of a filter's predicted position, from its gates, or else its particles, or else its estimate."""

    def __init__(self, tracker: Filter, model: Model) -> None:
        self.tracker = tracker
        self.model = model
        anywhere = model.draw_cells(_SAMPLES, Random("anywhere"))  # stored trials depend on this seed
        self.prior = np.ascontiguousarray(model.frame.wrapped(anywhere))

    def predict(self, estimate: Array, random: Random) -> Array:
        """Return a sample of the target's position in the next frame, in cells, as (axes, samples)."""
        return np.ascontiguousarray(self.model.frame.wrapped(self._sample(estimate, random)))

    def _sample(self, estimate: Array, random: Random) -> Array:
        if isinstance(self.tracker, GatingFilter):
            gates = self.tracker.gates()
            return proposal.sample_gates(*gates, _unit_ball(self.model.sensor.shape, 0)) if gates else self.prior
        particles = self.tracker.particles()
        if particles is not None and particles.size and len(particles) >= STATE_SIZE:
            return self._propagated(particles, random)
        if np.isnan(estimate[STATE][X]):
            return self.prior
        return self._propagated(estimate[STATE, None], random)

    def _propagated(self, particles: Array, random: Random) -> Array:
        states = np.zeros((self.model.state.size, _SAMPLES), np.float32)
        states[COMMON] = particles[COMMON].take(np.arange(_SAMPLES) * particles.shape[1] // _SAMPLES, axis=1)
        states[~np.isfinite(states)] = 0
        self.model.motion.begin(states, random)
        self.model.motion.advance(states, random)
        return np.asarray(self.model.sensor.to_cells(states[COMMON]), np.float32)


def proposed_positions(predictions: Array, density: FrameDensity, radius: float, geometry: FrameGeometry) -> Array:
    """Return flat grid indices (frames, samples) for predictions (frames, axes, samples) spread over a radius."""
    grid = (geometry.low, np.array(density.oversampling), np.array(density.grid))
    return proposal.grid_indices(predictions, _unit_ball(density.cells, 1), radius, *grid)


def draw_position(proposed: Array, density: FrameDensity, generator: np.random.Generator) -> GridIndex | None:
    """Return a draw from the proposal, given one frame's `proposed_positions`, or None if the frame is unchanged."""
    uniform = generator.random()
    if uniform < _P_ABSENT:
        return None
    is_anywhere = uniform < _P_ABSENT + _P_UNIFORM
    position = generator.integers(math.prod(density.grid)) if is_anywhere else generator.choice(proposed)
    return tuple(map(int, np.unravel_index(position, density.grid)))


def proposal_ratios(ratios: Array, proposed: Array) -> Array:
    """Return the mean of the ratios (frames, positions) over all that `draw_position` can give, as (frames,)."""
    anywhere, predicted = proposal.mean_ratios(ratios, proposed)
    return np.asarray(_P_ABSENT + _P_UNIFORM * anywhere + (1 - _P_ABSENT - _P_UNIFORM) * predicted)


@cache
def _unit_ball(cells: tuple[int, ...], sequence: int) -> Array:
    """Return low-discrepancy points (axes, samples) in the unit ball of the axes that have more than one cell."""
    irrationals = np.sqrt([[2, 3, 5], [7, 11, 13]][sequence])[: len(cells), None]
    cube = (2 * (irrationals * np.arange(1, 4 * _SAMPLES) % 1) - 1) * (np.array(cells) > 1)[:, None]
    return np.ascontiguousarray(cube[:, np.sum(cube**2, axis=0) <= 1][:, :_SAMPLES], np.float32)
