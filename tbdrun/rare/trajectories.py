"""The Markov chain of a perturbation: drawing a trajectory, and the mean likelihood ratio over all of them.

A perturbation is unborn, then moving, then perhaps state-dependent, then perhaps in its terminal spike, and then
ended. While it moves, its state x is a grid position and a velocity. With b(k) the probability of birth in frame k,
u the distribution of a newborn's state, d the probability of death, T the motion kernel and l(k, x) the frame's
likelihood ratio, the forward algorithm of a hidden Markov model is

    f(k, x)  = l(k, x) [b(k) u(x) + (1 - d) sum_x' T(x | x') f(k-1, x')]
    L(k)     = P(unborn at k) + sum_x f(k, x) + ended(k)
    ended(k) = c ended(k-1) + d sum_x f(k-1, x)

A spike or a state-dependent phase lies between the last two terms of L(k). Little can happen once the perturbation
has ended, so the trial goes on to each further frame only with the probability c (Russian roulette). The factor c in
ended(k) raises the weights of the frames that are reached, which keeps the estimate unbiased.
An intermittent perturbation skips a frame with a probability s, which puts s + (1 - s) l in place of l. On an axis that
*jitters*, successive displacements are nearly independent, so T draws a new one (a *jump*) in every frame.

Positions are indices into the flattened grid, and wrap round. A perturbation that leaves the frame therefore returns
at another edge. No filter follows it there, but the chain is free of special cases.
"""

import math
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import COMMON, Array
from tbdrun.models.model import Model
from tbdrun.numerics.random import Random
from tbdrun.rare.components import Component, MotionKernel
from tbdrun.rare.frame_densities import FrameDensity, GridIndex
from tbdrun.rare.kernels import forward
from tbdrun.rare.kernels.forward import MOVING, SPIKED

P_CONTINUE = 0.7  # c above
# The probability of a new velocity in a frame.
_P_TURN = {MotionKernel.MANOEUVRING: 0.25, MotionKernel.RANDOM_WALK: 1.0, MotionKernel.INTERMITTENT: 0.5}
_P_SKIP = 0.2  # that an intermittent perturbation leaves a frame unchanged
_MAX_STATES = 2**22  # positions times velocities; beyond it the velocity grid is coarser
_MAX_VELOCITIES = 400
_MIN_JITTER = 0.5  # cells
_MAX_JUMPS = 100


class PerturbedFrame(NamedTuple):
    """A frame to which a perturbation applies its change of measure."""

    frame: int
    position: GridIndex | None  # None in the state-dependent phase, where it is drawn as the filter runs
    is_spike: bool


class Trajectory(NamedTuple):
    """A draw from a `TrajectoryChain`."""

    perturbed: list[PerturbedFrame]
    frames: int  # the length of the trial, after Russian roulette


class DisplacementSample:
    """A sample (axes, n) of the cells that a newborn target moves in one frame, under the filter's motion model."""

    def __init__(self, model: Model) -> None:
        random = Random("decoy steps")  # stored trials depend on this seed
        states = model.draw_states(20_000, random)

        def advance() -> Array:
            before = np.array(model.sensor.to_cells(states[COMMON]), np.float64)
            model.advance(states, random)
            return np.nan_to_num(model.frame.difference(model.sensor.to_cells(states[COMMON]), before))

        self.sample = advance()
        changes = advance() - self.sample
        # On these axes one step says little of the next, as in a SAR image, where a change of speed is a jump.
        is_erratic = changes.std(axis=1) > np.maximum(self.sample.std(axis=1), _MIN_JITTER)
        self.jitters = is_erratic & model.motion.has_velocity
        self.is_random_walk = not model.motion.has_velocity
        self.cells = np.array(model.sensor.shape)

    @cached_property
    def whole_steps(self) -> tuple[Array, Array]:
        """The distinct displacements in whole cells, as (steps, axes), and their probabilities."""
        steps, counts = np.unique(np.rint(self.sample.T), axis=0, return_counts=True)
        return steps, counts / counts.sum()

    def jumps(self, oversampling: Array) -> tuple[Array, Array]:
        """Return the commoner grid displacements on the axes that jitter, as (jumps, axes), and their probabilities."""
        steps, counts = np.unique(np.rint(self.sample.T * oversampling * self.jitters), axis=0, return_counts=True)
        kept = np.sort(np.argsort(-counts, kind="stable")[: min(np.sum(counts > counts.max() / 100), _MAX_JUMPS)])
        return steps[kept].astype(np.int64), counts[kept] / counts[kept].sum()

    @cached_property
    def limits(self) -> Array:
        """The lowest and the highest displacement on each axis, outliers aside, as (axes, 2)."""
        limits = np.quantile(self.sample, [0.002, 0.998], axis=1).T
        return np.asarray(np.clip(limits, -self.cells[:, None], self.cells[:, None]))


class TrajectoryChain:
    """The Markov chain of one component's perturbation, in trials of `frames` frames."""

    def __init__(self, component: Component, density: FrameDensity, steps: DisplacementSample, frames: int) -> None:
        motion, phase = component.motion, component.state_dependent
        self.grid = density.grid
        self.positions = math.prod(self.grid)
        self.p_birth = _birth_probabilities(component.duration + (phase.mean_frames / 1.5 if phase else 0), frames)
        self.p_death = _death_probability(component)
        self.p_turn = _P_TURN.get(motion, 0.0)
        self.p_skip = _P_SKIP if motion is MotionKernel.INTERMITTENT else 0.0
        self.p_phase_end = 1 / phase.mean_frames if phase else None
        self.has_spike = component.spike is not None
        self.moves = motion is not MotionKernel.STATE_DEPENDENT
        if motion in (MotionKernel.SINGLE_FRAME, MotionKernel.STATIONARY, MotionKernel.STATE_DEPENDENT):
            velocities = np.zeros((1, len(self.grid)))
            self.p_velocity = np.ones(1)
        elif motion is MotionKernel.ASSUMED and steps.is_random_walk:
            whole_steps, self.p_velocity = steps.whole_steps
            velocities = whole_steps * density.oversampling
            self.p_turn = 1.0
        else:
            velocities = _velocity_grid(component, density, steps)
            self.p_velocity = np.full(len(velocities), 1 / len(velocities))
        strides = [math.prod(self.grid[axis + 1 :]) for axis in range(len(self.grid))]
        travelled = np.floor(np.arange(frames)[:, None, None] * velocities + 0.5).astype(np.int64)
        self.offsets = travelled @ strides % self.positions  # (frames, velocities): the travel since frame 0
        self.jumps = None
        if _jitters(component, steps):
            jumps, self.p_jump = steps.jumps(np.array(density.oversampling))
            self.jumps = jumps @ strides % self.positions

    def draw(self, generator: np.random.Generator) -> Trajectory:
        """Return one trajectory of the chain."""
        frames = self.p_birth.size
        born = int(generator.choice(frames, p=self.p_birth))
        end = born + (int(generator.geometric(self.p_death)) if self.moves else 0)
        velocity = generator.choice(self.p_velocity.size, p=self.p_velocity)
        position = generator.integers(self.positions)
        perturbed = []
        for frame in range(born, min(end + (self.has_spike and not self.p_phase_end), frames)):
            if frame > born:
                if generator.random() < self.p_turn:
                    velocity = generator.choice(self.p_velocity.size, p=self.p_velocity)
                if self.jumps is not None:
                    position += generator.choice(self.jumps, p=self.p_jump)
                step = self.offsets[frame, velocity] - self.offsets[frame - 1, velocity]
                position = (position + step) % self.positions
            if generator.random() >= self.p_skip or frame == end:
                index = tuple(map(int, np.unravel_index(position, self.grid)))
                perturbed.append(PerturbedFrame(frame, index, frame == end))
        if self.p_phase_end:
            start = end
            end += int(generator.geometric(self.p_phase_end))
            stop = min(end + self.has_spike, frames)
            perturbed += [PerturbedFrame(frame, None, frame == end) for frame in range(start, stop)]
        return Trajectory(perturbed, min(end + int(generator.geometric(1 - P_CONTINUE)), frames))

    def likelihood_ratios(self, ratios: Array, spike_ratios: Array | None = None) -> Array:
        """Return L(k) as (frames,), from the `bounded_ratios` (frames, positions) of the change and of the spike."""
        sums = self._forward(ratios, spike_ratios)
        ending = self.p_death * (_delayed(sums[MOVING]) if spike_ratios is None else sums[SPIKED])
        return self._total(sums[MOVING], ending)

    def state_dependent_ratios(self, ratios: Array, proposed: Array, proposed_spike: Array | None = None) -> Array:
        """Return L(k) as (frames,), for a component with a state-dependent phase.

        `proposed` and `proposed_spike` are (frames,): the ratios of the change and the spike under the proposal.
        """
        assert self.p_phase_end
        moving = self._forward(ratios, None)[MOVING] if self.moves else np.zeros(len(ratios))
        entering = self.p_death * _delayed(moving) if self.moves else self.p_birth[: len(ratios)]
        in_phase = forward.single_state(entering, 1 - self.p_phase_end, proposed)
        ending = self.p_phase_end * _delayed(in_phase) * (1 if proposed_spike is None else proposed_spike)
        return self._total(moving + in_phase, ending)

    def _total(self, active: Array, ending: Array) -> Array:
        """Return L(k), by adding the terms of the unborn and the ended perturbation to that of the active one."""
        unborn = np.append(np.cumsum(self.p_birth[:0:-1])[::-1], 0)
        ended = forward.single_state(ending, P_CONTINUE, np.ones(active.size))
        return np.asarray(unborn[: active.size] + active + ended)

    def _forward(self, ratios: Array, spike_ratios: Array | None) -> Array:
        """Return the sums (2, frames) of the forward algorithm, by the cheapest routine that fits the motion."""
        if self.p_skip:
            ratios = ratios * np.float32(1 - self.p_skip) + np.float32(self.p_skip)
        chain = (self.offsets, self.p_velocity, self.p_birth, self.p_death)
        if self.p_turn == 1 and spike_ratios is None:
            return forward.random_walk(ratios, chain)
        spike_ratios = ratios[:0] if spike_ratios is None else spike_ratios
        if self.jumps is not None:
            return forward.jittering(ratios, spike_ratios, chain, self.jumps, self.p_jump)
        return forward.manoeuvring(ratios, spike_ratios, chain, self.p_turn)


def bounded_ratios(log_ratios: Array) -> Array:
    """Return the ratios for log ratios (frames, *grid), clipped for the forward algorithm, as (frames, positions)."""
    flat = np.ascontiguousarray(log_ratios, np.float32).ravel()
    return forward.bounded_exp(flat).reshape(len(log_ratios), -1)


def _delayed(values: Array) -> Array:
    return np.concatenate(([0.0], values[:-1]))


def _jitters(component: Component, steps: DisplacementSample) -> bool:
    return component.motion is MotionKernel.ASSUMED and bool(steps.jitters.any())


def _death_probability(component: Component) -> float:
    """Return the probability per frame that the motion ends."""
    if component.motion is MotionKernel.SINGLE_FRAME:
        return 1.0
    if component.spike or component.state_dependent:
        return 1 / max(component.duration, 1.25)
    # With no later phase to wait for, a longer life is no loss: it passes the threshold on the way.
    return 1 / (1 + 1.2 * component.duration)


def _birth_probabilities(duration: float, frames: int) -> Array:
    """Return b(k) as (frames,). It favours the first frame, and disfavours those too late for the whole duration."""
    weights = np.where(np.arange(frames) <= frames - 0.7 * duration, 1.0, 0.2)
    weights[0] = max(duration / 2, 1)
    return np.asarray(weights / weights.sum())


def _velocity_grid(component: Component, density: FrameDensity, steps: DisplacementSample) -> Array:
    """Return the velocities in grid steps a frame, as (velocities, axes).

    For the assumed motion they are fine enough to stay within about half a grid step of any straight line.
    """
    spacing = min(max(3 / component.duration, 0.4), 1) if component.motion is MotionKernel.ASSUMED else 1
    has_extent = np.array(density.grid) > 1
    limits = steps.limits + (np.outer(has_extent, [-1, 1]) if component.motion is MotionKernel.INTERMITTENT else 0)
    limits = limits * np.array(density.oversampling)[:, None]
    if _jitters(component, steps):
        limits[steps.jitters] = 0
    most = np.clip(_MAX_STATES // math.prod(density.grid), 3 ** len(density.grid), _MAX_VELOCITIES)
    while True:
        axes = [spacing * np.arange(low, high + 1) for low, high in np.rint(limits / spacing)]
        if math.prod(map(len, axes)) <= most:
            return np.array(list(product(*axes)))
        spacing *= 1.2
