"""The particle filter of Straka, Simandl and Dunik (2009), with alive and dead particles.

Existence is the alive particles' share of the weight. A dead particle has no state and a likelihood ratio of 1,
so the dead are only counted. The numbers that die and are born are their expectations, rounded up, with the
rounding undone in the weights: the same filter as tossing a coin for each particle, with less noise.
"""

import math

from tbdrun.arrays import Array
from tbdrun.filters.base import Estimate
from tbdrun.filters.shared.chances import log_chance, split_odds
from tbdrun.filters.shared.cloud import Cloud
from tbdrun.filters.shared.particle import BirthsFilter, BirthsSpec
from tbdrun.models.model import Model


class ExistenceFilter(BirthsFilter):
    """One set of alive and dead particles (Straka, Simandl and Dunik)."""

    Parameters = BirthsSpec

    def __init__(self, parameters: BirthsSpec, model: Model) -> None:
        super().__init__(parameters, model)
        self.count: int = parameters.particles

    def start(self) -> None:
        self.p_alive = self.model.p_initial
        self.p_dead = 1 - self.model.p_initial
        self.survivors = self.model.draw_states(self.expected(self.p_alive), self.random) if self.p_alive else None

    def step(self, frame: Array) -> Estimate:
        p_birth, p_death = self.model.p_birth, self.model.p_death
        self.likelihood.load(frame)

        groups = []
        gone = 0.0
        if self.survivors is not None:
            self.model.advance(self.survivors, self.random)
            continuing, gone = self.weigh(self.survivors)
            groups.append(continuing.times(log_chance(self.p_alive * (1 - p_death))))
        # Some births are tried even when the target seems certain, so that a lost track is found again at once.
        born = max(self.expected(max(self.p_dead, p_death) * p_birth), min(self.count, 16))
        newborn, _ = self.weigh(*self.births.propose(frame, born, self.random))
        groups.append(newborn.times(log_chance(self.p_dead * p_birth)))

        cloud = Cloud(groups, self.varying)
        dead = self.p_dead * (1 - p_birth) + self.p_alive * (p_death + (1 - p_death) * gone)
        odds = cloud.log_total - log_chance(dead)
        self.p_alive, self.p_dead = map(math.exp, split_odds(odds))
        # Those that die before the next frame need not be drawn at all.
        self.survivors = cloud.resample(self.expected(self.p_alive * (1 - p_death)), self.random)
        return self.report(odds, cloud)

    def expected(self, share: float) -> int:
        return max(math.ceil(share * self.count), 1)
