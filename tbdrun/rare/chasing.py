"""Where a filter expects its target, so that a decoy can appear there.

The aim for a frame depends only on the earlier frames and on the filter's own draws. It is therefore as good as fixed
when that frame is drawn and when it is weighed, and the ratio stays exact however good or bad the aim is.
"""

import math
from functools import cache

import numpy as np

from tbdrun.arrays import COMMON, STATE, STATE_SIZE, Array, X
from tbdrun.filters.base import Filter
from tbdrun.filters.shared.gates import GatingFilter
from tbdrun.models.model import Model
from tbdrun.numerics.random import Random
from tbdrun.rare.kernels import aim
from tbdrun.rare.looks import Look, Place

_HIDES = 0.05  # the chance that a chasing decoy does not show in a frame
_STRAYS = 0.1  # and that it ignores its aim
_SHOTS = 512  # places that stand for the aim


class Forecaster:
    """Samples a tracker's gates, or moves its particles or else its estimate on by one frame."""

    def __init__(self, tracker: Filter, model: Model) -> None:
        self.tracker = tracker
        self.model = model
        self.anywhere = model.draw_cells(_SHOTS, Random("anywhere"))

    def cells(self, estimate: Array, random: Random) -> Array:
        """Where the target is expected in the next frame, as (axes, shots)."""
        if isinstance(self.tracker, GatingFilter):
            gates = self.tracker.gates()
            return aim.shots_in_gates(*gates, _ball(self.model.sensor.shape, 0)) if gates else self.anywhere
        particles = self.tracker.particles()
        if particles is not None and particles.size and len(particles) >= STATE_SIZE:
            return self._moved(particles, random)
        if np.isnan(estimate[STATE][X]):
            return self.anywhere
        return self._moved(estimate[STATE, None], random)

    def _moved(self, particles: Array, random: Random) -> Array:
        states = np.zeros((self.model.state.size, _SHOTS), np.float32)
        states[COMMON] = particles[COMMON].take(np.arange(_SHOTS) * particles.shape[1] // _SHOTS, axis=1)
        states[~np.isfinite(states)] = 0
        self.model.motion.begin(states, random)
        self.model.motion.advance(states, random)
        return np.asarray(self.model.sensor.to_cells(states[COMMON]), np.float32)


def aimed_places(forecasts: Array, look: Look, reach: float) -> Array:
    """Numbers of places in the look's flattened grid as (frames, shots), from forecasts (frames, axes, shots)."""
    return aim.places_of(forecasts, _ball(look.cells, 1), reach, np.array(look.points), np.array(look.grid))


def draw_place(aimed: Array, look: Look, generator: np.random.Generator) -> Place | None:
    """Of a chasing decoy in one frame, given its `aimed_places`. None if it does not show."""
    chance = generator.random()
    if chance < _HIDES:
        return None
    place = generator.integers(math.prod(look.grid)) if chance < _HIDES + _STRAYS else generator.choice(aimed)
    return tuple(map(int, np.unravel_index(place, look.grid)))


def chased_ratios(ratios: Array, aimed: Array) -> Array:
    """For each frame, the mean of its `ratios` (frames, places) over all that `draw_place` can give."""
    on_aim = np.take_along_axis(ratios, aimed, axis=1).mean(axis=1)
    return np.asarray(_HIDES + _STRAYS * ratios.mean(axis=1) + (1 - _HIDES - _STRAYS) * on_aim, np.float64)


@cache
def _ball(cells: tuple[int, ...], series: int) -> Array:
    """Points (axes, shots) that fill the unit ball evenly, on the axes with more than one cell."""
    irrationals = np.sqrt([[2, 3, 5], [7, 11, 13]][series])[: len(cells), None]
    cube = (2 * (irrationals * np.arange(1, 4 * _SHOTS) % 1) - 1) * (np.array(cells) > 1)[:, None]
    return np.ascontiguousarray(cube[:, np.sum(cube**2, axis=0) <= 1][:, :_SHOTS], np.float32)
