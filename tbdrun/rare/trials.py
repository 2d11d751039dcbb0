"""Running weighted trials: noise with a decoy in it, the filter's scores, and the decoys' ratio."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import SCORE, Array
from tbdrun.errors import RunError
from tbdrun.filters import build_filter
from tbdrun.models.model import Model
from tbdrun.models.noise import Noise, build_noise
from tbdrun.numerics.random import Random
from tbdrun.rare.decoys import Appearance, Decoy, Mixture
from tbdrun.rare.looks import Canvas, Look, build_look
from tbdrun.rare.paths import Paths, Steps, bounded_ratios
from tbdrun.scenario.scenario import Scenario
from tbdrun.simulation.trial import blame

PLAIN = -1  # in place of the number of a decoy
_ANY_SNR_DB = 6.0
_KEPT_VALUES = 2**22  # cells of the maps that are kept for decoys that look alike


@dataclass(frozen=True)
class Stage:
    """An endless series of trials, which take their mixtures in turn. Stages share no random numbers."""

    name: str
    mixtures: tuple[Mixture, ...]
    run: int = 1  # trials in a row with one mixture
    itemised: bool = False  # keep the ratio of each decoy of the one mixture
    repeats: int = 1  # runs of the filter on each trial's frames. They follow each other, as if they were more frames.

    @cached_property
    def key(self) -> str:
        """Names the trials of this stage, among those of one filter."""
        return f"{self.name}-{hashlib.sha256(repr(self).encode()).hexdigest()[:12]}"


class Weighted(NamedTuple):
    """Some trials of a stage. A frame's weight is exp(-log_ratio), which is 0 after the trial was cut."""

    drawn: Array  # (trials,): the decoy's number in its mixture, or PLAIN
    scores: Array  # (trials, frames)
    log_ratios: Array  # (trials, frames): of the mixture, for the frames up to each
    items: Array  # (trials, frames, decoys or 0): the same for each decoy

    @classmethod
    def join(cls, parts: Sequence["Weighted"]) -> "Weighted":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, trials: slice | Array) -> "Weighted":
        return Weighted(*(values[trials] for values in self))


def decoy_model(scenario: Scenario, label: str) -> Model:
    """What the filter assumes. One whose scores ignore the SNR gets the same decoys at each, and so the same trials."""
    belief = scenario.belief(label)
    return Model(belief if scenario.filters[label].uses_snr else replace(belief, snr_db=_ANY_SNR_DB))


def decoy_noise(scenario: Scenario, cells: tuple[int, ...]) -> Noise:
    """The true noise. A decoy is steady and has no phase of its own, whatever the scenario's target does."""
    return build_noise(scenario.truth().noise, cells)


class WeightedTrials:
    """One filter in the noise of one scenario, built once and used for many trials."""

    def __init__(self, scenario: Scenario, label: str) -> None:
        self.scenario = scenario
        self.label = label
        with blame(f"Building filter '{label}'"):
            self.tracker = build_filter(scenario, label)
            model = decoy_model(scenario, label)
            self.sensor = model.sensor
            self.noise = decoy_noise(scenario, self.sensor.shape)
            self.steps = Steps(model)
        self._look = lru_cache(64)(self._build_look)
        self._paths = lru_cache(64)(self._build_paths)

    def run(self, stage: Stage, start: int, stop: int) -> Weighted:
        return Weighted.join([self._trial(stage, trial) for trial in range(start, stop)])

    def warm_up(self, stage: Stage) -> None:
        """Compile or load the kernels now."""
        with suppress(RunError):  # the real trial will meet the same fault
            self._trial(stage, 0)

    def draw(self, mixture: Mixture, *key: int | str) -> tuple[int, Array]:
        """The number of the decoy, and the frames."""
        generator = Random(*key, "decoy").generator
        drawn = int(np.searchsorted(np.cumsum(mixture.shares), generator.random(), side="right"))
        if drawn == len(mixture.decoys):
            drawn = PLAIN
            canvas = Canvas.blank(self.scenario.frames, *self.sensor.shape)
        else:
            decoy = mixture.decoys[drawn]
            story = self._paths(decoy).draw(generator)
            canvas = Canvas.blank(story.frames, *self.sensor.shape)
            for frame, place, is_flare in story.sightings:
                self._look(decoy.flare if is_flare else decoy.appearance).paint(canvas.at(frame), place)
        return drawn, canvas.draw(self.noise, Random(*key, "noise"))

    def ratios(self, decoys: Sequence[Decoy], frames: Array) -> Array:
        """Each decoy's likelihood ratio of the frames up to each, as (frames, decoys)."""

        @lru_cache(max(_KEPT_VALUES // frames.size, 2))
        def by_place(appearance: Appearance) -> Array:
            return bounded_ratios(self._look(appearance).log_ratios(frames))

        means = [
            self._paths(decoy).mean_ratios(by_place(decoy.appearance), decoy.flare and by_place(decoy.flare))
            for decoy in decoys
        ]
        return np.array(means).reshape(len(decoys), len(frames)).T

    def _trial(self, stage: Stage, trial: int) -> Weighted:
        mixture = stage.mixtures[trial // stage.run % len(stage.mixtures)]
        key = (self.scenario.seed, "weighted", stage.name, trial)
        which = f"weighted ({stage.name}) trial {trial} (seed {self.scenario.seed})"
        with blame(f"Simulating {which}"):
            drawn, frames = self.draw(mixture, *key)
            ratios = self.ratios(mixture.decoys, frames)
        with blame(f"Filter '{self.label}' in {which}"):
            scores = [self._scores(frames, *key, "filter", *[run] * (run > 0)) for run in range(stage.repeats)]
        log_ratios = np.log(mixture.plain + (ratios * mixture.shares).sum(axis=1))
        items = np.log(ratios if stage.itemised else ratios[:, :0])
        return Weighted(
            np.array([drawn], np.int16),
            np.hstack([self._filled(one, np.nan, np.float64) for one in scores]),
            np.hstack([self._filled(log_ratios, np.inf, np.float32)] * stage.repeats),
            np.hstack([self._filled(items, np.inf, np.float32)] * stage.repeats),
        )

    def _scores(self, frames: Array, *key: int | str) -> Array:
        self.tracker.restart(Random(*key))
        estimates, _ = self.tracker.run(frames.reshape(-1, *self.sensor.frame_shape).copy())  # a user's may change them
        return np.asarray(estimates[SCORE])

    def _filled(self, values: Array, fill: float, dtype: type) -> Array:
        """As one trial of the full length."""
        whole: Array = np.full((1, self.scenario.frames, *values.shape[1:]), fill, dtype)
        whole[0, : len(values)] = values
        return whole

    def _build_look(self, appearance: Appearance) -> Look:
        look = build_look(appearance, self.noise, self.sensor, self.sensor.shape)
        assert look is not None  # the catalogue offers no other
        return look

    def _build_paths(self, decoy: Decoy) -> Paths:
        return Paths(decoy, self._look(decoy.appearance), self.steps, self.scenario.frames)
