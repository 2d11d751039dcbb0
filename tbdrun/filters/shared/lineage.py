"""Smoothing a particle filter by its particles' descent.

Going back from the last frame, a particle's weight is that of its descendants, plus its share of the chance that
the target ended with it. So a target that is gone by the last frame, and has no descendants, still gets its path.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tbdrun.arrays import COMMON, KINEMATIC, STATE_SIZE, Array
from tbdrun.filters.shared.chances import split_odds
from tbdrun.filters.shared.cloud import Cloud, Group
from tbdrun.models.kernels.geometry import RULED_OUT
from tbdrun.models.model import Model
from tbdrun.numerics.weights import row_bits

# Gives the kinematic rows of some particles, given their descendants' mean ones a frame later.
Pull = Callable[[Array, Array], Array]
_NEGLIGIBLE = 1e-12  # of the heaviest particle's weight


@dataclass
class _Generation:
    """The particles of one frame, after resampling."""

    states: Array
    weights: Array  # they add up to 1
    parents: Array  # of the first particles, in the frame before; the rest are newborn
    left_frame: Array  # for each particle of the frame before
    odds: float | None  # None where the target is taken for granted


class Lineage:
    def __init__(self, model: Model, pull: Pull | None) -> None:
        self.model = model
        self.pull = pull
        self._generations: list[_Generation] = []

    def add(self, cloud: Cloud, log_weights: Array | None, odds: float | None) -> None:
        """After the cloud has been resampled. In all frames but the first, its first group is the continuing one."""
        count = cloud.children.shape[1]
        weights = np.ones(count, np.float32) if log_weights is None else np.exp(log_weights)
        parents = cloud.parents[: cloud.of_first] if self._generations else np.zeros(0, np.uint32)
        left_frame = cloud.groups[0].log_weights < RULED_OUT / 2
        self._generations.append(_Generation(cloud.children.copy(), weights / weights.sum(), parents, left_frame, odds))

    def revise(self, states: Array) -> None:
        """The latest particles, if they have changed before moving on."""
        if self._generations:
            self._generations[-1].states = states.copy()

    def path(self) -> Array:
        later = self._generations[-1]
        present, absent = _chances(later.odds)
        weights: Array = present * later.weights.astype(np.float64)
        states = later.states
        path = [self._best(states, weights, absent, later)]
        for earlier in reversed(self._generations[:-1]):
            continuing = weights[: later.parents.size]
            inherited = np.bincount(later.parents, continuing, earlier.weights.size)
            ended, absent = self._ended(earlier, later, absent, born=weights[later.parents.size :].sum())
            states = self._pulled(earlier, later.parents, continuing, states, inherited, ended)
            weights = inherited + ended
            path.append(self._best(states, weights, absent, earlier))
            later = earlier
        return np.array(path[::-1]).reshape(-1, STATE_SIZE).T

    def _ended(self, earlier: _Generation, later: _Generation, absent: float, born: float) -> tuple[Array, float]:
        """Each particle's chance of being the target's last, and the chance of no target in its frame.

        `absent` and `born` are the chances that the later frame has no target, and a newborn one.
        """
        weights = earlier.weights.astype(np.float64)
        if earlier.odds is None:
            return born * weights, 0.0
        was_present, was_absent = _chances(earlier.odds)
        dying = was_present * weights * np.where(later.left_frame, 1, self.model.p_death)
        staying_absent = was_absent * (1 - self.model.p_birth)
        share = absent / max(dying.sum() + staying_absent, 1e-300)
        return share * dying, share * staying_absent + born

    def _pulled(
        self, earlier: _Generation, parents: Array, continuing: Array, children: Array, inherited: Array, ended: Array
    ) -> Array:
        """The states of a frame, moved by what later frames say of the part that its particles do not sample."""
        used = np.flatnonzero(inherited)
        if self.pull is None or not used.size:
            return earlier.states
        sums = [np.bincount(parents, continuing * row[: parents.size], inherited.size) for row in children[KINEMATIC]]
        own = earlier.states[:, used]
        change = self.pull(own, np.array(sums)[:, used] / inherited[used]) - own[KINEMATIC]
        states = earlier.states.copy()
        states[KINEMATIC, used] += change * (inherited[used] / (inherited[used] + ended[used]))
        return states

    def _best(self, states: Array, weights: Array, absent: float, generation: _Generation) -> list[float]:
        """The dominant mode, since the mean of two paths is no path. Where later frames deny a target, the live one."""
        seemed_present, _ = _chances(generation.odds)
        weights = weights + absent * seemed_present * generation.weights.astype(np.float64)
        weights = weights if weights.any() else generation.weights
        chosen = np.flatnonzero(weights > _NEGLIGIBLE * weights.max())
        kept = np.ascontiguousarray(states[COMMON, chosen])
        log_weights = np.log(weights[chosen] / weights.max()).astype(np.float32)
        group = Group(kept, self.model.sensor.coordinates(kept), log_weights)
        *state, _ = Cloud([group], row_bits(np.arange(STATE_SIZE))).mode(self.model.sensor)
        return state


def _chances(odds: float | None) -> tuple[float, float]:
    """Of a target, and of none."""
    if odds is None:
        return 1.0, 0.0
    present, absent = split_odds(odds)
    return math.exp(present), math.exp(absent)
