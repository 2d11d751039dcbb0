"""What every filter provides."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from math import nan
from pathlib import Path
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field, SerializeAsAny, model_validator

from tbdrun.arrays import ESTIMATE_SIZE, STATE, Array
from tbdrun.models.belief import Assume, Belief
from tbdrun.models.model import Model
from tbdrun.numerics.random import Random
from tbdrun.parameters.base import Parameters, failure
from tbdrun.parameters.component import ComponentSpec, Family, Part
from tbdrun.parameters.limits import Positive, Rate

# What `tune` searches in every built-in Bayes filter. It adds the assumed SNR by itself.
EXISTENCE_KEYS = {
    "assume.p_death": [1e-12, 1e-10, 1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3],
    "assume.p_birth": [1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3],
}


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


class Threshold(Parameters):
    """A target is declared when the score passes this. Give one key."""

    exclusive = (("p_exist", "score", "pfa", "false_tracks_per_hour"),)

    p_exist: Rate | None = Field(None, description="Probability of existence; Bayes filters only.")
    score: float | None = Field(None, description="The score itself.")
    pfa: Rate | None = Field(None, description="False-alarm rate; the score is set from noise-only trials.")
    false_tracks_per_hour: Positive | None = Field(
        None, description="The same for a rate of false tracks in the steady state, with `period` in seconds."
    )
    steady: bool | None = Field(
        None, description="Hold `pfa` in the steady state, as `track` and `tune` do, and not as a mean over a trial."
    )

    @model_validator(mode="after")
    def _check_given(self) -> Self:
        if all(getattr(self, key) is None for key in self.exclusive[0]):
            raise ValueError("should give one of p_exist, score, pfa and false_tracks_per_hour")
        return self


class FilterSpec(ComponentSpec):
    role = "filter"
    part_traits = ("bayesian", "default_threshold", "uses_snr")
    bayesian: ClassVar[bool]
    default_threshold: ClassVar[float]
    uses_snr: ClassVar[bool]

    threshold: Threshold | None = Field(
        None,
        description="Default: a score of 0, which is `p_exist` 0.5. The peak trackers declare every frame.",
    )
    assume: Assume = Field(default_factory=Assume, description="Overrides the scenario's `assume`, key by key.")

    @property
    def is_multi_track(self) -> bool:
        """Whether the filter reports several labelled tracks."""
        return hasattr(self.part_class, "take_tracks")

    @property
    def is_program(self) -> bool:
        """Whether the filter runs in another process."""
        return False

    @property
    def is_users(self) -> bool:
        """Whether the filter is the user's own code, in any language."""
        return bool(self.plugin) or self.is_program

    def code_files(self) -> dict[str, Path]:
        """Return the files of a program that decide its answers, by name."""
        return {}

    @property
    def smooths(self) -> bool:
        """Whether the filter also gives a smoothed path."""
        return False

    def batch_frames(self, frames: int) -> int | None:
        """Return how many frames the filter takes at once in a trial of this length, or None if it is causal."""
        return None

    @property
    def fixed_threshold(self) -> float:
        """The threshold in units of score, unless noise-only trials set it."""
        if self.threshold and self.threshold.p_exist is not None:
            return math.log(self.threshold.p_exist / (1 - self.threshold.p_exist))
        if self.threshold and self.threshold.score is not None:
            return self.threshold.score
        return self.default_threshold

    @model_validator(mode="after")
    def _check_threshold(self) -> Self:
        if self.threshold and self.threshold.p_exist is not None and not self.bayesian:
            raise failure([(("threshold", "p_exist"), f"{self.type} has no p_exist; give score or pfa")])
        return self


FILTERS = Family(FilterSpec, "tbdrun.filters", extensible=True)
AnyFilter = Annotated[FilterSpec, FILTERS.whole(), SerializeAsAny()]


class Filter(Part, ABC):
    """The base class of track-before-detect filters, which turn each frame into an `Estimate`.

    A subclass defines `start` and `step`, and declares its parameters in a nested class `Parameters`.

    It finds them in `self.parameters`, the assumed world in `self.model` and its own stream in `self.random`. Set
    `bayesian` if the score is the log odds of existence.
    """

    role: ClassVar[str] = "filter"
    bayesian: ClassVar[bool] = False
    default_threshold: ClassVar[float] = 0.0  # in units of score
    uses_snr: ClassVar[bool] = True  # whether the scores depend on the assumed SNR
    uses_motion: ClassVar[bool] = True  # whether they depend on the assumed motion
    takes_uneven_times: ClassVar[bool] = False  # whether it asks `model` for the motion anew in each step
    tuning_keys: ClassVar[Mapping[str, Any]] = {}  # for `tune`: a range (low, high) or a list of values, by key

    @classmethod
    def working_bytes(cls, parameters: Any, belief: Belief) -> float:
        """Return a rough upper bound on the filter's memory, so that a run too large for the machine is refused."""
        return 0

    @classmethod
    def keys_without_effect(cls, parameters: Any, belief: Belief) -> list[str]:
        """Return the keys that were given and that this model cannot use, of which the user is then warned."""
        return []

    @classmethod
    def method_revision(cls, parameters: Any, belief: Belief) -> str | None:
        """Return a text that names how the method has changed since its first release, or None if it has not.

        The text is hashed into the fingerprint, so that old and new trials are never mixed. It may never be reworded.
        """
        return None

    def __init__(self, parameters: Any, model: Model) -> None:
        self.parameters = parameters
        self.model = model
        self.random = Random()

    @abstractmethod
    def start(self) -> None:
        """Forget all frames. This is called before each trial."""

    @abstractmethod
    def step(self, frame: Array) -> Any:
        """Take the next frame, which has the shape of the sensor's `cells`, and return an `Estimate`."""

    def particles(self) -> Array | None:
        """Return states (5, n) that sample the latest posterior, or None.

        They are drawn in pictures, and steer the state-dependent proposals of importance sampling.
        """
        return None

    def density(self) -> Array | None:
        """Return the latest posterior of position over the frame's cells, for pictures, or None."""
        return None

    def restart(self, random: Random) -> None:
        """Begin a trial that draws from this random stream."""
        self.random = random
        self.model.set_interval(1)
        self.start()

    def run(self, frames: Array) -> tuple[Array, Array]:
        """Take frames (n, *cells), and return the estimates (8, n) and the CPU seconds (n,)."""
        values: list[float] = []
        clock = [time.process_time()]
        for frame in frames:
            values += self._estimate(frame)
            clock.append(time.process_time())
        times = np.array(clock)
        return self._finish(np.array(values, np.float64).reshape(-1, ESTIMATE_SIZE).T.copy()), times[1:] - times[:-1]

    def _estimate(self, frame: Array) -> Estimate:
        estimate = self.step(frame)
        if not isinstance(estimate, Estimate):
            raise TypeError(f"step should return a tbdrun.Estimate, not {type(estimate).__name__}")
        return estimate

    def _finish(self, estimates: Array) -> Array:
        """Return estimates (8, n) with NaN in the components that the model lacks, and periodic ones folded."""
        self.model.sensor.fold(estimates[STATE])
        for row in self.model.missing_rows:
            estimates[STATE.start + row] = nan
        return estimates


class ScanFilter(Filter):
    """A filter whose frames can cost less than a Python call, and so takes many at once."""

    values_per_frame: int

    @abstractmethod
    def scan(self, frames: Array) -> Array:
        """Take frames (n, *the sensor's shape), and return the estimates as (8, n)."""

    def step(self, frame: Array) -> Estimate:
        estimates, _ = self.run(frame[None])
        return Estimate(*estimates[:, 0])

    def run(self, frames: Array) -> tuple[Array, Array]:
        began = time.process_time()
        stack = frames.reshape(-1, *self.model.sensor.shape)
        chunk = max(1, 2**18 // self.values_per_frame)
        parts = [self.scan(stack[start : start + chunk]) for start in range(0, len(stack), chunk)]
        estimates = np.hstack(parts) if len(parts) > 1 else parts[0]
        return self._finish(estimates), np.full(len(stack), (time.process_time() - began) / len(stack))


def blank_estimates(frames: int) -> Array:
    """Return estimates (8, frames) that are all NaN."""
    return np.full((ESTIMATE_SIZE, frames), nan)
