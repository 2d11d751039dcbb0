"""The truth and the frames of a trial."""

import math
from enum import StrEnum
from typing import Protocol

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.lattice_target import build_target
from tbdrun.models.model import Model
from tbdrun.models.target import Truth
from tbdrun.models.targets import PoissonTargetsSpec, Targets
from tbdrun.numerics.random import Random
from tbdrun.scenario.scenario import Scenario

_CELLS_AT_ONCE = 2**18  # keeps the scratch arrays of a long or large trial small


class Kind(StrEnum):
    """What a trial is for. Trials of different kinds share no random numbers."""

    TARGET = "target"
    NOISE = "noise"  # no target; measures pfa
    CALIBRATION = "calibration"  # no target; sets a threshold

    def has_sets(self, is_multi_track: bool, is_multi_target: bool) -> bool:
        """Return whether labelled sets are kept, as the strongest track and one target omit some of what is scored."""
        return self is not Kind.CALIBRATION and (is_multi_track or (is_multi_target and self is Kind.TARGET))


def stream(scenario: Scenario, kind: Kind, trial: int, *purpose: str) -> Random:
    """Return a trial's random stream for a purpose. All points of a sweep share it (common random numbers)."""
    return Random(scenario.seed, kind.value, int(trial), *purpose)


class Background(Protocol):
    """A recording that stands in for simulated noise."""

    cells: tuple[int, ...]
    digest: str  # changes with the data

    def frames(self, signal: Array, random: Random) -> Array:
        """Return a random chunk with `signal` (frames, *the sensor's shape) injected, and then cleaned."""

    def note(self, trials: int) -> str:
        """Return what the user should know of trials that share frames."""


class World:
    """The true model of a scenario, which simulates targets and frames."""

    def __init__(self, scenario: Scenario, background: Background | None = None) -> None:
        self.scenario = scenario
        self.background = background
        self.model = Model(scenario.truth())
        self.target = _targets(scenario) if scenario.is_multi_target else build_target(scenario.target, self.model)

    def simulate(self, kind: Kind, trial: int) -> tuple[Truth, Array]:
        """Return a trial's truth and its frames (frames, *cells)."""
        scenario = self.scenario
        if kind is Kind.TARGET:
            truth = self.target.draw(scenario.frames, stream(scenario, kind, trial, "truth"))
        else:
            truth = Truth.empty(scenario.frames)
        fluctuation, noise = (stream(scenario, kind, trial, purpose) for purpose in ("fluctuation", "noise"))
        return truth, self.frames(truth, fluctuation, noise).reshape(-1, *self.model.sensor.frame_shape)

    def frames(self, truth: Truth, fluctuation: Random, noise: Random) -> Array:
        """Return noisy frames of this truth, as (frames, *the sensor's shape)."""
        if self.background:
            return self.background.frames(self.target.signal(truth, slice(None), fluctuation), noise)
        total = truth.present.size
        shape = self.model.sensor.shape
        dtype = np.complex64 if self.model.noise.frame_kind == "complex" else np.float32
        chunk = max(1, _CELLS_AT_ONCE // math.prod(shape))

        def draw(part: slice) -> Array:
            return self.model.draw_frames(self.target.signal(truth, part, fluctuation), noise)

        if total <= chunk:
            return np.ascontiguousarray(draw(slice(None)), dtype)
        frames = np.empty((total, *shape), dtype)
        for start in range(0, total, chunk):
            frames[start : start + chunk] = draw(slice(start, start + chunk))
        return frames


def _targets(scenario: Scenario) -> Targets:
    beliefs = list(map(scenario.truth_of, scenario.target_sections))
    models = {text: Model(belief) for text, belief in {repr(belief): belief for belief in beliefs}.items()}
    poisson = scenario.targets if isinstance(scenario.targets, PoissonTargetsSpec) else None
    return Targets(scenario.target_sections, [models[repr(belief)] for belief in beliefs], poisson)
