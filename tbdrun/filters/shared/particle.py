"""What the particle filters share: weighting particles by a frame, and estimating the state from them."""

import math
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from pydantic import Field

from tbdrun.arrays import AMPLITUDE, COMMON, VX, VY, Array, Positions, X, Y
from tbdrun.filters.base import Estimate
from tbdrun.filters.births.base import BIRTHS, AnyBirth, Births
from tbdrun.filters.shared.cloud import Cloud, Group
from tbdrun.filters.shared.genealogy import BackwardStep, GenealogySmoother
from tbdrun.filters.shared.smoothing import SmoothingFilter, SmoothingSpec
from tbdrun.filters.shared.windowed import WindowedFilter, WindowedSpec
from tbdrun.models.belief import Belief
from tbdrun.models.kernels.prior import rule_out_slow
from tbdrun.models.likelihood import Likelihood
from tbdrun.models.model import Model
from tbdrun.numerics.random import Random
from tbdrun.numerics.weights import row_bits
from tbdrun.parameters.base import Problem
from tbdrun.parameters.limits import ParticleCount

_MOST_LAPS = 32
_BYTES_PER_PARTICLE = 100
_HISTORY_BYTES = 40  # for a particle in a frame


class ParticleSpec(SmoothingSpec, WindowedSpec):
    particles: ParticleCount = Field(10_000, description="Particles kept from frame to frame.")
    estimate: Literal["mean", "map"] = Field(
        "mean",
        description="The posterior mean, or the centre of the mode that holds the most weight. It is always the mode "
        "where velocities alias.",
    )


class BirthsSpec(ParticleSpec):
    birth: AnyBirth = Field(
        default_factory=lambda: BIRTHS.default("mixed"), description="The birth proposal. Default: `mixed`."
    )


class ParticleFilter(WindowedFilter, SmoothingFilter):
    """A filter that holds its posterior as particles (rows, n). Its `Parameters` extend `ParticleSpec`."""

    takes_uneven_times = True

    log_weights: Array | None = None  # of the particles after resampling, where they differ
    backward_step: BackwardStep | None = None  # for smoothing, where a particle is the mean of a Gaussian

    @classmethod
    def history_bytes(cls, parameters: Any, belief: Belief) -> float:
        return float(_HISTORY_BYTES * parameters.particles)

    @classmethod
    def working_bytes(cls, parameters: Any, belief: Belief) -> float:
        births = getattr(parameters, "birth_particles", None) or parameters.particles
        return float(_BYTES_PER_PARTICLE * (parameters.particles + births))

    def __init__(self, parameters: Any, model: Model) -> None:
        super().__init__(parameters, model)
        self.likelihood = Likelihood(model.sensor, model.noise, parameters.window)
        self.varying = row_bits(model.varying_rows)
        self.smoother: GenealogySmoother | None = None
        self._cloud: Cloud | None = None
        # Particles go round and round a periodic axis. They are folded back before float32 loses their positions.
        periodic = model.sensor.parameters.periodic_rows
        self._far_off = max((low + _MOST_LAPS * period for _, low, period in periodic), default=0)

    def restart(self, random: Random) -> None:
        self.smoother = None
        super().restart(random)

    def keep_history(self) -> None:
        self.smoother = GenealogySmoother(self.model, self.backward_step)

    def smoothed_path(self) -> Array:
        assert self.smoother
        return self.smoother.path()

    def weigh(self, states: Array, log_weights: Array | None = None) -> tuple[Group, float]:
        """Return the particles with weights L / n, times exp(`log_weights`) if given, and the fraction that has exited.

        L is the frame's likelihood ratio. A target that leaves the frame, or falls below `min_speed`, is absent and
        gets no weight.
        """
        if self._far_off and not np.abs(states[[X, Y], 0]).max() < self._far_off:
            self.model.sensor.fold(states)
        positions = self.model.sensor.coordinates(states[COMMON])
        log_ratios, exited = self.log_ratios(states, positions)
        if self.model.min_speed:
            exited += rule_out_slow(states[VX], states[VY], self.model.min_speed, log_ratios)
        if log_weights is not None:
            log_ratios += log_weights
        return Group(states, positions, log_ratios, -math.log(log_ratios.size)), exited / log_ratios.size

    def log_ratios(self, states: Array, positions: Positions) -> tuple[Array, int]:
        """Return the particles' log likelihood ratios as (n,), and the number that lie outside the frame."""
        return self.likelihood.evaluate(positions, states[AMPLITUDE], self.random)

    def report(self, score: float, cloud: Cloud) -> Estimate:
        """Return the frame's estimate, and record the cloud for the smoother. The cloud must have been resampled."""
        self._cloud = cloud
        if self.smoother:
            self.smoother.add(cloud, self.log_weights, score if self.bayesian else None)
        is_mode = self.parameters.estimate == "map" or self.model.has_aliases
        found = cloud.mode(self.model.sensor) if is_mode else cloud.mean(self.model.sensor)
        x, vx, y, vy, amplitude, spread = found
        if variance := self.position_variance(cloud):
            spread = math.sqrt(spread**2 + variance)
        return Estimate(score, x, vx, y, vy, amplitude, cloud.ess, spread)

    def position_variance(self, cloud: Cloud) -> float:
        """Return the mean variance of the position within a particle, which is 0 unless it is a Gaussian."""
        return 0.0

    def particles(self) -> Array | None:
        if not self._cloud:
            return None
        states = self._cloud.sample(2000)[COMMON]
        self.model.sensor.fold(states)
        return states


class BirthsFilter(ParticleFilter):
    """A Bayes filter whose newborn particles come from a birth proposal. Its `Parameters` extend `BirthsSpec`."""

    bayesian = True

    @classmethod
    def find_conflicts(cls, parameters: Any, belief: Belief) -> Iterator[Problem]:
        for where, text in parameters.birth.part_class.find_conflicts(parameters.birth, belief):
            yield ("birth", *where), text
        yield from super().find_conflicts(parameters, belief)

    def __init__(self, parameters: Any, model: Model) -> None:
        super().__init__(parameters, model)
        self.births: Births = parameters.birth.part_class(parameters.birth, model)
