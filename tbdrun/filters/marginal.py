"""A Rao-Blackwellised Bernoulli filter.

A frame sees only a target's place in the image. So only that is sampled, and each particle is the mean of a
Kalman filter that has been told its places exactly. The projection is linear to within centimetres, so the
covariance depends on a particle's age alone, and a step is: mean = F mean + gain[age] x two normal draws.

Two more things keep the particles varied. A newborn's velocity is drawn only after resampling, since no frame
has seen it yet. And resampling follows a power of the weights, so that a faint track keeps its particles.
"""

import math
from typing import Any

import numpy as np

from tbdrun.arrays import AMPLITUDE, Array
from tbdrun.filters.bernoulli import BernoulliFilter
from tbdrun.filters.cloud import Cloud, Group
from tbdrun.filters.kernels import marginal as kernels
from tbdrun.models.model import Model

AGE = 5  # a sixth row. Resampling keeps the order and births come last, so the oldest particles come first.
_OLDEST = 200  # the gain has settled by then


class MarginalFilter(BernoulliFilter):
    def __init__(self, parameters: Any, model: Model) -> None:
        super().__init__(parameters, model)
        self.birth_count = parameters.birth_particles or max(parameters.particles // 4, 1)
        self.varying_rows = np.append(model.varying_rows, AGE)
        # Gaussians of this blur, with means uniform over this share of the speeds, have the prior's variance.
        self.reach = math.sqrt(1 - 3 * parameters.velocity_blur**2)
        self.gains = gains_by_age(model, model.max_speed * parameters.velocity_blur, _OLDEST)
        kernels.share_ruled_out(*np.zeros((2, 1), np.float32))  # a warm-up may never need it; compile it off the clock

    def start(self) -> None:
        super().start()
        self.log_weights = np.zeros(self.parameters.particles, np.float32)
        self.newborn = self.parameters.particles  # how many at the end have a velocity that no frame has seen

    def initial_states(self) -> Array:
        return _with_age(super().initial_states())

    def predict(self, states: Array) -> None:
        self._draw_newborn_velocities(states)
        kernels.advance(states, self.gains, self.model.period, self.random.lanes)
        self.model.walk_amplitudes(states, self.random)

    def weigh_continuing(self, states: Array) -> tuple[Group, float]:
        group, gone = self.weigh(states, self.log_weights)
        if gone:  # by weight, as these particles do not weigh the same
            gone = kernels.share_ruled_out(self.log_weights, group.log_weights)
        return group, gone

    def propose_births(self, frame: Array) -> tuple[Array, Array | None]:
        states, log_weights = super().propose_births(frame)
        return _with_age(states), log_weights

    def resample(self, cloud: Cloud) -> Array:
        """Choose by weight^tempering, and leave each child the rest of its parent's weight."""
        power = self.parameters.tempering
        tempered = cloud if power == 1 else Cloud(cloud.groups, cloud.rows, power)
        parents = tempered.select(self.parameters.particles, self.random)
        at, self.newborn = 0, parents[-1].size
        for group, chosen in zip(cloud.groups, parents, strict=True):
            log_scale = group.log_scale - cloud.log_total
            kernels.inherit(group.log_weights, log_scale, 1 - power, chosen, self.log_weights, at)
            at += chosen.size
        kernels.scale_to_mean_one(self.log_weights)
        return cloud.gather(parents)

    def _draw_newborn_velocities(self, states: Array) -> None:
        if self.newborn:
            newborn = states[:5, -self.newborn :]
            fresh = self.model.states_at(self.model.sensor.to_cells(newborn), self.random, self.reach)
            newborn[:AMPLITUDE] = fresh[:AMPLITUDE]


def gains_by_age(model: Model, velocity_deviation: float, ages: int) -> Array:
    """For each age, the Kalman gain times a root of the covariance of the next place, as (ages, 4, 2)."""
    slope, motion = model.sensor.jacobian, model.motion
    unseen = velocity_deviation * model.sensor.hidden_velocity
    covariance = unseen @ unseen.T
    gains = np.zeros((ages, 4, 2))
    for gain in gains:
        covariance = motion.transition @ covariance @ motion.transition.T + motion.covariance
        variances, directions = np.linalg.eigh(slope @ covariance @ slope.T)
        moves = variances > 1e-10  # in cells²; with no process noise the place soon follows exactly
        gain[:, moves] = covariance @ slope.T @ directions[:, moves] / np.sqrt(variances[moves])
        covariance = covariance - gain @ gain.T
    return gains.astype(np.float32)


def _with_age(states: Array) -> Array:
    return np.concatenate([states, np.zeros((1, states.shape[1]), np.float32)])
