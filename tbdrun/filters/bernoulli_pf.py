"""The Bernoulli particle filter of Gao and Li (2014), equations 19 to 28.

One set of particles describes the target, given that there is one. Whether there is one is a recursion of its
own, kept as log odds. Each frame weighs three stories: the target continued, one was born, or there is none.
"""

from pydantic import Field

from tbdrun.arrays import Array
from tbdrun.filters.base import Estimate
from tbdrun.filters.shared.chances import log_add, log_chance, log_odds, split_odds
from tbdrun.filters.shared.cloud import Cloud, Group
from tbdrun.filters.shared.particle import BirthsFilter, BirthsSpec
from tbdrun.models.model import Model
from tbdrun.parameters.limits import ParticleCount


class BernoulliFilter(BirthsFilter):
    """Continuing and birth particles, with existence as a recursion of its own (Gao and Li)."""

    class Parameters(BirthsSpec):
        birth_particles: ParticleCount | None = Field(None, description="Births a frame. Default: `particles`.")

    def __init__(self, parameters: Parameters, model: Model) -> None:
        super().__init__(parameters, model)
        self.birth_count: int = parameters.birth_particles or parameters.particles

    def start(self) -> None:
        self.odds = log_odds(self.model.p_initial)
        self.states = self.initial_states() if self.model.p_initial else None

    def step(self, frame: Array) -> Estimate:
        p_birth, p_death = self.model.p_birth, self.model.p_death
        was_present, was_absent = split_odds(self.odds)
        self.likelihood.load(frame)

        groups = []
        gone = 0.0
        if self.states is not None:
            self.predict(self.states)  # 21
            continuing, gone = self.weigh_continuing(self.states)  # 22
            groups.append(continuing.times(was_present + log_chance(1 - p_death)))  # 23, 25
        newborn, _ = self.weigh(*self.propose_births(frame))  # 19, 20
        groups.append(newborn.times(was_absent + log_chance(p_birth)))  # 23, 25

        cloud = Cloud(groups, self.varying)  # 26
        ended = was_present + log_chance(p_death + (1 - p_death) * gone)
        self.odds = cloud.log_total - log_add(ended, was_absent + log_chance(1 - p_birth))  # 24
        self.states = self.resample(cloud)  # 27
        return self.report(self.odds, cloud)  # 28

    def initial_states(self) -> Array:
        return self.model.draw_states(self.parameters.particles, self.random)

    def predict(self, states: Array) -> None:
        self.model.advance(states, self.random)

    def weigh_continuing(self, states: Array) -> tuple[Group, float]:
        return self.weigh(states)

    def propose_births(self, frame: Array) -> tuple[Array, Array | None]:
        return self.births.propose(frame, self.birth_count, self.random)

    def resample(self, cloud: Cloud) -> Array:
        return cloud.resample(self.parameters.particles, self.random)
