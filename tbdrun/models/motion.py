"""How a target moves from one frame to the next."""

from abc import ABC, abstractmethod

import numpy as np

from tbdrun.arrays import Array, X, Y
from tbdrun.models.kernels import motion as kernels
from tbdrun.numerics.random import Random
from tbdrun.scenario.target import ConstantVelocitySpec, MotionSpec, RandomWalkSpec


class Motion(ABC):
    """To second order, x, vx, y, vy become `transition` times them, plus `shift`, plus noise of `covariance`."""

    has_velocity: bool
    transition: Array
    shift: Array
    covariance: Array

    @abstractmethod
    def advance(self, states: Array, random: Random) -> None:
        """Move float32 particles (5, n) on by one frame, in place."""

    @abstractmethod
    def path(self, start: Array, frames: int, generator: np.random.Generator) -> Array:
        """One target's x, vx, y, vy in float64, as (4, frames), beginning with `start`."""


class ConstantVelocity(Motion):
    has_velocity = True

    def __init__(self, spec: ConstantVelocitySpec, axes: int, period: float) -> None:
        self.axes, self.period = axes, period
        if spec.sigma is not None:
            self.root = np.diag(spec.sigma)
        else:  # the root of Gao and Li's equation 3
            self.root = np.sqrt((spec.q or 0.0) * period) * np.array([[period / 3**0.5, 0], [3**0.5 / 2, 0.5]])
        moving = np.diag([1.0, axes - 1.0])
        self.transition = np.eye(4) + np.kron(moving, [[0, period], [0, 0]])
        self.shift = np.zeros(4)
        self.covariance = np.kron(moving, self.root @ self.root.T)

    def advance(self, states: Array, random: Random) -> None:
        kernels.constant_velocity(states, self.axes, self.period, self.root, random.lanes)

    def path(self, start: Array, frames: int, generator: np.random.Generator) -> Array:
        steps = np.zeros((2, 2, frames))
        steps[: self.axes, :, 1:] = self.root @ generator.standard_normal((self.axes, 2, frames - 1))
        steps[:, :, 0] = start.reshape(2, 2)
        steps[:, 0, 1:] += self.period * steps[:, 1, :-1].cumsum(axis=1)
        return steps.cumsum(axis=2).reshape(4, frames)


class RandomWalk(Motion):
    has_velocity = False

    def __init__(self, spec: RandomWalkSpec, axes: int) -> None:
        self.p_back, self.p_forward = spec.p_back, spec.p_forward
        self.rows = [X, Y][:axes]
        self.drift = np.full(2, spec.drift)[::-1][:axes].copy()  # the scenario gives rows, which are y, first
        bias = spec.p_forward - spec.p_back
        self.transition, self.shift, self.covariance = np.eye(4), np.zeros(4), np.zeros((4, 4))
        self.shift[self.rows] = self.drift + bias
        self.covariance[self.rows, self.rows] = spec.p_forward + spec.p_back - bias**2

    def advance(self, states: Array, random: Random) -> None:
        for row, drift in zip(self.rows, self.drift, strict=True):
            kernels.random_walk(states[row], drift, self.p_back, self.p_forward, random.lanes)

    def path(self, start: Array, frames: int, generator: np.random.Generator) -> Array:
        path = np.zeros((4, frames))
        uniforms = generator.random((len(self.rows), frames))
        path[self.rows] = kernels.walk_path(start[self.rows], uniforms, self.drift, self.p_back, self.p_forward)
        return path


def build_motion(spec: MotionSpec, axes: int, period: float) -> Motion:
    if isinstance(spec, RandomWalkSpec):
        return RandomWalk(spec, axes)
    assert isinstance(spec, ConstantVelocitySpec)
    return ConstantVelocity(spec, axes, period)
