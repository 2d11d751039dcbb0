"""What every filter provides."""

import time
from abc import ABC, abstractmethod
from math import nan
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tbdrun.arrays import STATE, Array
from tbdrun.models.model import Model
from tbdrun.numerics.random import Random


class Estimate(NamedTuple):
    """A filter's answer for one frame. A higher `score` is more like a target; NaN is "not estimated".

    `ess` is the effective sample size, and `spread` the posterior's RMS distance from the estimated position.
    """

    score: float
    x: float = nan
    vx: float = nan
    y: float = nan
    vy: float = nan
    amplitude: float = nan
    ess: float = nan
    spread: float = nan


class Filter(ABC):
    """A subclass defines `start` and `step`, and declares its parameters in a nested class `Parameters`.

    It finds them in `self.parameters`, the assumed world in `self.model` and its own stream in `self.random`.
    Set `bayesian` if the score is the log odds of existence.
    """

    role: ClassVar[str] = "filter"
    bayesian: ClassVar[bool] = False

    def __init__(self, parameters: Any, model: Model) -> None:
        self.parameters, self.model = parameters, model
        self.random = Random()

    @abstractmethod
    def start(self) -> None:
        """Forget all frames. This is called before each trial."""

    @abstractmethod
    def step(self, frame: Array) -> Estimate:
        """Take the next frame, which has the shape of the sensor's `cells`."""

    def particles(self) -> Array | None:
        """States (5, n) that sample the posterior after the last frame, for pictures."""
        return None

    def density(self) -> Array | None:
        """The posterior over the frame after the last frame, for pictures."""
        return None

    def restart(self, random: Random) -> None:
        self.random = random
        self.start()

    def run(self, frames: Array) -> tuple[Array, Array]:
        """Take several frames. Gives the estimates as (8, frames) and the CPU seconds of each frame."""
        estimates, clock = np.empty((len(Estimate._fields), len(frames))), np.empty(len(frames) + 1)
        clock[0] = time.process_time()
        for index, frame in enumerate(frames):
            estimate = self.step(frame)
            if not isinstance(estimate, Estimate):
                raise TypeError(f"step should return a tbdrun.Estimate, not {type(estimate).__name__}")
            estimates[:, index] = estimate
            clock[index + 1] = time.process_time()
        return self._finish(estimates), np.diff(clock)

    def _finish(self, estimates: Array) -> Array:
        for row in self.model.missing_rows:
            estimates[STATE.start + row] = nan
        return estimates


class ScanFilter(Filter):
    """A filter whose frames can cost less than a Python call, and so takes many at once."""

    values_per_frame: int

    @abstractmethod
    def scan(self, frames: Array) -> Array:
        """Take frames (n, rows, columns), and give the estimates as (8, n)."""

    def step(self, frame: Array) -> Estimate:
        return Estimate(*self.run(frame[None])[0][:, 0])

    def run(self, frames: Array) -> tuple[Array, Array]:
        began = time.process_time()
        stack = frames.reshape(-1, *self.model.sensor.shape)
        chunk = max(1, 2**18 // self.values_per_frame)
        parts = [self.scan(stack[start : start + chunk]) for start in range(0, len(stack), chunk)]
        estimates = np.hstack(parts) if len(parts) > 1 else parts[0]
        return self._finish(estimates), np.full(len(stack), (time.process_time() - began) / len(stack))


def blank_estimates(frames: int) -> Array:
    return np.full((len(Estimate._fields), frames), nan)
