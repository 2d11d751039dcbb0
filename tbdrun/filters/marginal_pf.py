"""A Rao-Blackwellised Bernoulli filter.

A frame sees only a target's place in the image. So only that is sampled, and each particle is the mean of a
Kalman filter that has been told its places exactly. The projection is linear to within centimetres, so the
covariance depends on a particle's age alone, and a step is: mean = F mean + gain[age] x two normal draws.
In Gaussian noise an unknown amplitude can be carried in the same way, with a variance for each particle.

Two more things keep the particles varied. A newborn's velocity is drawn only after resampling, since no frame
has seen it yet. And resampling follows a power of the weights, so that a faint track keeps its particles.

Range and bearing are far from linear, but they fix the position, so those gains hold at any place. Doppler beside
them, or a motion that is not linear, would give each particle a covariance of its own. The whole state is then
sampled, which is exact too, and the other two things remain.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Literal

import numpy as np
from pydantic import Field

from tbdrun.arrays import AMPLITUDE, COMMON, KINEMATIC, KINEMATIC_SIZE, STATE_SIZE, Array, Places
from tbdrun.filters.bernoulli_pf import BernoulliFilter
from tbdrun.filters.births.base import BIRTHS, AnyBirth
from tbdrun.filters.kernels import marginal as kernels
from tbdrun.filters.shared.cloud import Cloud, Group
from tbdrun.filters.shared.particle import ParticleSpec
from tbdrun.models.belief import Belief
from tbdrun.models.model import Model
from tbdrun.models.noise.shared.white import WhiteNoise
from tbdrun.parameters.base import Problem
from tbdrun.parameters.limits import ParticleCount

_OLDEST = 200  # the gain has settled by then
_FIXED = 1e-10  # cells²; with no process noise the place soon follows exactly


class MarginalFilter(BernoulliFilter):
    """A Rao-Blackwellised Bernoulli filter: it samples the place in the image and carries the rest exactly."""

    log_weights: Array

    class Parameters(BernoulliFilter.Parameters):
        birth: AnyBirth = Field(
            default_factory=lambda: BIRTHS.default("matched"),
            description="The birth proposal. Default: `matched`.",
        )
        birth_particles: ParticleCount | None = Field(
            None, description="Births a frame. Default: a quarter of `particles`."
        )
        estimate: Literal["mean", "map"] = Field("map", description=ParticleSpec.model_fields["estimate"].description)
        velocity_blur: float = Field(
            0.2,
            ge=0,
            le=0.57,
            description="Standard deviation of each Gaussian in the mixture that stands for the uniform velocity "
            "prior, as a share of `max_speed`. 0 is the exact prior, which is always used on three axes and with "
            "a motion other than `constant_velocity`.",
        )
        amplitude_blur: float = Field(
            0.0,
            ge=0,
            le=0.57,
            description="The same for an unknown amplitude, as a share of half its range. Above 0 it is carried and "
            "not sampled, which gains most with few particles. That takes white Gaussian noise, a steady target of "
            "known phase, `constant_velocity` and at most two axes; elsewhere it is sampled.",
        )
        tempering: float = Field(
            0.7,
            ge=0.3,
            le=1,
            description="Resample by the weights to this power, so that weak tracks keep particles.",
        )

    @classmethod
    def find_conflicts(cls, parameters: Parameters, belief: Belief) -> Iterator[Problem]:
        if belief.sensor.part_class.whole_cells:
            yield ("type",), "marginal_pf takes a motion with a velocity; on a lattice use grid, which is exact"
        yield from super().find_conflicts(parameters, belief)

    def __init__(self, parameters: Parameters, model: Model) -> None:
        super().__init__(parameters, model)
        self.birth_count = parameters.birth_particles or max(parameters.particles // 4, 1)
        self.carries_gaussians = model.motion.is_linear and model.frame.axes == 2
        self.carries_amplitude = (
            self.carries_gaussians
            and parameters.amplitude_blur > 0
            and AMPLITUDE in model.varying_rows
            and isinstance(model.noise, WhiteNoise)
            and not model.echo.shape
        )
        self.reach = 1.0
        if self.carries_gaussians:
            self.rows = model.state.extended(*["amplitude variance"] * self.carries_amplitude, "age").size
            self.varying_rows = np.append(model.varying_rows, range(STATE_SIZE, self.rows))
            # Gaussians of this blur, with means uniform over this share of the speeds, have the prior's variance.
            self.reach = math.sqrt(1 - 3 * parameters.velocity_blur**2)
            self.gains, self.covariances = kalman_by_age(model, model.max_speed * parameters.velocity_blur, _OLDEST)
            self.pull = self._pull_back
        kernels.share_ruled_out(*np.zeros((2, 1), np.float32))  # a warm-up may never need it; compile it off the clock

    def start(self) -> None:
        super().start()
        self.log_weights = np.zeros(self.parameters.particles, np.float32)
        self.newborn = self.parameters.particles  # how many at the end have a velocity that no frame has seen
        self._uneven_covariances: Array | None = None

    def initial_states(self) -> Array:
        return self._with_age(super().initial_states())

    def predict(self, states: Array) -> None:
        self._draw_newborn_velocities(states)
        if self.lineage:
            self.lineage.revise(states)
        if self.carries_gaussians:
            kernels.advance(states, self._next_gains(), self.model.motion.period, self.random.lanes)
            if not self.carries_amplitude:
                self.model.walk_amplitudes(states, self.random)
        else:
            self.model.advance(states, self.random)

    def log_ratios(self, states: Array, cells: Places) -> tuple[Array, int]:
        if not self.carries_amplitude:
            return self.likelihood.evaluate(cells, states[AMPLITUDE], self.random)
        outputs, energies, gone = self.likelihood.matched(cells)
        kernels.weigh_amplitudes(states, outputs, energies, self.model.amplitude_q)
        return outputs, gone

    def weigh_continuing(self, states: Array) -> tuple[Group, float]:
        group, gone = self.weigh(states, self.log_weights)
        if gone:  # by weight, as these particles do not weigh the same
            gone = kernels.share_ruled_out(self.log_weights, group.log_weights)
        return group, gone

    def propose_births(self, frame: Array) -> tuple[Array, Array | None]:
        states, log_weights = super().propose_births(frame)
        return self._with_age(states), log_weights

    def resample(self, cloud: Cloud) -> Array:
        """Choose by weight^tempering, and leave each child the rest of its parent's weight."""
        power = self.parameters.tempering
        tempered = cloud if power == 1 else Cloud(cloud.groups, cloud.rows, power)
        parents = tempered.select(self.parameters.particles, self.random)
        first, second = cloud.first, cloud.second
        self.newborn = parents.indices.size - (parents.of_first if len(cloud.groups) > 1 else 0)
        log_scales = (first.log_scale - cloud.log_total, second.log_scale - cloud.log_total)
        kernels.inherit(first.log_weights, second.log_weights, log_scales, 1 - power, *parents, self.log_weights)
        return cloud.gather(parents)

    def _next_gains(self) -> Array:
        """After an uneven step, the covariance of each age depends on when its frames came."""
        if self._uneven_covariances is None:
            if self.model.interval == 1:
                return self.gains
            self._uneven_covariances = self.covariances.copy()
            if self.lineage:
                self.lineage.pull = None  # its gains are those of even steps; the places are smoothed all the same
        gains, older = _kalman_step(self.model, self._uneven_covariances)
        self._uneven_covariances[1:] = older[:-1]
        return gains.astype(np.float32)

    @cached_property
    def _backward_gains(self) -> Array:
        """Rauch, Tung and Striebel's, by age."""
        motion = self.model.motion
        carried = self.covariances @ motion.transition.T
        predicted = motion.transition @ carried + motion.covariance
        return np.asarray(carried @ np.linalg.pinv(predicted, rcond=1e-10, hermitian=True))

    def _pull_back(self, states: Array, later: Array) -> Array:
        surprises = later - self.model.motion.transition @ states[KINEMATIC]
        gains = self._backward_gains[states[kernels.AGE].astype(np.intp)]
        return np.asarray(states[KINEMATIC] + np.einsum("nij,jn->in", gains, surprises))

    def _draw_newborn_velocities(self, states: Array) -> None:
        if self.newborn:
            newborn = states[COMMON, -self.newborn :]
            fresh = self.model.states_at(self.model.sensor.to_cells(newborn), self.random, self.reach)
            newborn[KINEMATIC] = fresh[KINEMATIC]
            if self.model.motion.extra_rows:
                states[STATE_SIZE:, -self.newborn :] = fresh[STATE_SIZE:]

    def _with_age(self, states: Array) -> Array:
        if not self.carries_gaussians:
            return states
        longer = np.zeros((self.rows, states.shape[1]), np.float32)
        longer[COMMON] = states
        if self.carries_amplitude:
            low, high = self.model.amplitudes
            blur = self.parameters.amplitude_blur
            longer[AMPLITUDE] += (math.sqrt(1 - 3 * blur**2) - 1) * (states[AMPLITUDE] - self.model.amplitude)
            longer[kernels.AMPLITUDE_VARIANCE] = (blur * (high - low) / 2) ** 2
        return longer


def kalman_by_age(model: Model, velocity_deviation: float, ages: int) -> tuple[Array, Array]:
    """For each age, the Kalman gain times a root of the covariance of the next place, and a particle's covariance.

    They are (ages, 4, 2) and (ages, 4, 4).
    """
    slope = model.sensor.jacobian
    motion = model.motion
    unseen = velocity_deviation * model.sensor.hidden_velocity
    covariance = unseen @ unseen.T
    gains = np.zeros((ages, KINEMATIC_SIZE, model.frame.axes))
    covariances = []
    for gain in gains:
        covariances.append(covariance)
        covariance = motion.transition @ covariance @ motion.transition.T + motion.covariance
        variances, directions = np.linalg.eigh(slope @ covariance @ slope.T)
        moves = variances > _FIXED
        gain[:, moves] = covariance @ slope.T @ directions[:, moves] / np.sqrt(variances[moves])
        covariance = covariance - gain @ gain.T
    return gains.astype(np.float32), np.array(covariances)


def _kalman_step(model: Model, covariances: Array) -> tuple[Array, Array]:
    """One step of `kalman_by_age` for all ages at once."""
    slope = model.sensor.jacobian
    motion = model.motion
    predicted = motion.transition @ covariances @ motion.transition.T + motion.covariance
    variances, directions = np.linalg.eigh(slope @ predicted @ slope.T)
    gains = predicted @ slope.T @ directions / np.sqrt(np.where(variances > _FIXED, variances, np.inf))[:, None]
    return gains, predicted - gains @ gains.swapaxes(1, 2)
