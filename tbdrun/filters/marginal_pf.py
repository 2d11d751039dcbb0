"""A Rao-Blackwellised Bernoulli filter.

A frame sees only a target's place in the image. So only that is sampled, and each particle is the mean of a
Kalman filter that has been told its places exactly. The projection is linear to within centimetres, so the
covariance depends on a particle's age alone, and a step is: mean = F mean + gain[age] x two normal draws.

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

from tbdrun.arrays import COMMON, KINEMATIC, KINEMATIC_SIZE, STATE_SIZE, VX, VY, Array, X, Y
from tbdrun.filters.bernoulli_pf import BernoulliFilter
from tbdrun.filters.births.base import BIRTHS, AnyBirth
from tbdrun.filters.shared.cloud import Cloud, Group
from tbdrun.filters.shared.particle import ParticleSpec
from tbdrun.models.belief import Belief
from tbdrun.models.kernels.geometry import RULED_OUT
from tbdrun.models.model import Model
from tbdrun.numerics.jit import kernel
from tbdrun.numerics.random import next_normals, read_state, write_state
from tbdrun.numerics.simd import WIDTH, full, where
from tbdrun.numerics.simd_memory import load, store
from tbdrun.numerics.special import exp, total
from tbdrun.parameters.base import Problem
from tbdrun.parameters.limits import ParticleCount

AGE = -1  # a last row. Resampling keeps the order and births come last, so the oldest particles come first.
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
        self.reach = 1.0
        if self.carries_gaussians:
            self.varying_rows = np.append(model.varying_rows, model.state.extended("age").row("age"))
            # Gaussians of this blur, with means uniform over this share of the speeds, have the prior's variance.
            self.reach = math.sqrt(1 - 3 * parameters.velocity_blur**2)
            self.gains, self.covariances = kalman_by_age(model, model.max_speed * parameters.velocity_blur, _OLDEST)
            self.pull = self._pull_back
        _share_ruled_out(*np.zeros((2, 1), np.float32))  # a warm-up may never need it; compile it off the clock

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
            _advance(states, self._next_gains(), self.model.motion.period, self.random.lanes)
            self.model.walk_amplitudes(states, self.random)
        else:
            self.model.advance(states, self.random)

    def weigh_continuing(self, states: Array) -> tuple[Group, float]:
        group, gone = self.weigh(states, self.log_weights)
        if gone:  # by weight, as these particles do not weigh the same
            gone = _share_ruled_out(self.log_weights, group.log_weights)
        return group, gone

    def propose_births(self, frame: Array) -> tuple[Array, Array | None]:
        states, log_weights = super().propose_births(frame)
        return self._with_age(states), log_weights

    def resample(self, cloud: Cloud) -> Array:
        """Choose by weight^tempering, and leave each child the rest of its parent's weight."""
        power = self.parameters.tempering
        tempered = cloud if power == 1 else Cloud(cloud.groups, cloud.rows, power)
        parents = tempered.select(self.parameters.particles, self.random)
        at = 0
        self.newborn = parents[-1].size
        for group, chosen in zip(cloud.groups, parents, strict=True):
            log_scale = group.log_scale - cloud.log_total
            _inherit(group.log_weights, log_scale, 1 - power, chosen, self.log_weights, at)
            at += chosen.size
        _scale_to_mean_one(self.log_weights)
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
        gains = self._backward_gains[states[AGE].astype(np.intp)]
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
        return np.concatenate([states, np.zeros((1, states.shape[1]), np.float32)])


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


@kernel
def _advance(states: Array, gains: Array, period: float, lanes: Array) -> None:
    """Ages, in the last row, never rise along the array, so each run of one age has a constant gain."""
    ages = states[AGE]
    random = read_state(lanes)
    start = 0
    while start < ages.size:
        age = ages[start]
        low = start
        end = ages.size
        while end - low > 1:
            middle = (low + end) // 2
            low, end = (middle, end) if ages[middle] == age else (low, middle)
        gain = gains[int(age)]
        run = (states[X, :end], states[VX, :end], states[Y, :end], states[VY, :end])
        for i in range(start, end, WIDTH):
            random, first, second = next_normals(random)
            for row in (X, Y):
                velocity = load(run[row + 1], i, 0)
                step = period * velocity + gain[row, 0] * first + gain[row, 1] * second
                store(run[row], i, load(run[row], i, 0) + step)
                store(run[row + 1], i, velocity + (gain[row + 1, 0] * first + gain[row + 1, 1] * second))
        for i in range(start, end):
            ages[i] = min(age + 1, len(gains) - 1)
        start = end
    write_state(lanes, random)


@kernel
def _inherit(log_weights: Array, log_scale: float, power: float, parents: Array, out: Array, at: int) -> None:
    """Each child gets a power of its parent's weight."""
    children = out[at:]
    for i in range(parents.size):
        children[i] = power * (log_weights[parents[i]] + log_scale)


@kernel
def _scale_to_mean_one(log_weights: Array) -> None:
    """The weights come in at most 1, and the largest is far above float32's least."""
    sums = full(0.0)
    for i in range(0, log_weights.size, WIDTH):
        sums += exp(load(log_weights, i, -np.inf))
    shift = np.log(total(sums) / log_weights.size)
    for i in range(0, log_weights.size, WIDTH):
        store(log_weights, i, load(log_weights, i, 0) - shift)


@kernel
def _share_ruled_out(before: Array, after: Array) -> float:
    """The share of the weights `before`, which have mean 1, on the particles that `after` rules out."""
    sums = full(0.0)
    for i in range(0, before.size, WIDTH):
        sums += where(load(after, i, 0) <= RULED_OUT, exp(load(before, i, 0)), 0)
    return min(float(total(sums)) / before.size, 1.0)
