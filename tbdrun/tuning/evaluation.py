"""The experiments of a search, each of which a worker runs whole: screening, and the evaluation of one candidate.

All the candidates of a round see the same frames, so their differences are known far better than their SNRs. Their
streams derive from the seed and the round, and are none of those from which a study draws.
"""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from tbdrun.arrays import Array
from tbdrun.metrics.sets import Rules, score_sets
from tbdrun.metrics.steady_state import ExceedanceCurve, burn_in
from tbdrun.models.target import Truth
from tbdrun.numerics.random import Random
from tbdrun.parameters import limits
from tbdrun.planning.aims import Aim
from tbdrun.rare.catalogue import BRIGHT, ComponentFamily, candidate_components, has_target_like_alarms
from tbdrun.rare.components import Component, MotionKernel, Pattern
from tbdrun.rare.curve import PfaCurve
from tbdrun.rare.pilot import BROAD, defensive_mixture, screen
from tbdrun.rare.procedure import steady_window
from tbdrun.rare.trials import ImportanceSampler, Stage
from tbdrun.scenario.scenario import Scenario
from tbdrun.simulation.experiment import Columns, Experiment, Procedure, Result, Setting, key_of, run_procedure
from tbdrun.simulation.long_runs import LongRuns
from tbdrun.simulation.tracks import Labelled, columns_of
from tbdrun.simulation.trial import Trials
from tbdrun.simulation.world import Kind
from tbdrun.studies.steady_state import FEWEST_RUNS, counted_threshold, first_length, sampled_length, settling
from tbdrun.tuning.space import candidate_scenario

EFFORTS = (1, 2, 5)  # in each round, as a multiple of the numbers below
_TARGET_FRAMES = 1500  # at each SNR
_FEWEST_TRIALS = 12
_SAMPLED_TRIALS = 400
_ALARMS = 60  # that are counted
_BATCH_ALARMS = 6  # likewise, of whole batches
_TAIL_FRAMES = 12_000  # from which a threshold is extrapolated
_TAIL_RATES = (2e-2, 1e-3)  # at which it is counted in them
_SCREENING_TRIALS = 1500  # roughly
_COMPONENTS_SCREENED = 6
_TARGET_FAMILY = ComponentFamily(Pattern.TARGET_SHIFT, BRIGHT, MotionKernel.ASSUMED, oversampled=True)
_STEPS = (1, 1, 2, 4, 8, 16, 32)  # in dB, by which a crossing is bracketed
_LONGEST_TAIL = 300  # frames


class Figures(NamedTuple):
    """What an evaluation finds of a candidate. The SNR is infinite if it never reaches the Pd."""

    snr_db: float
    threshold: float
    hold_frames: float
    cpu_ms: float
    is_steady: bool  # whether it settles, so that its threshold holds
    trials: int


@dataclass(frozen=True)
class _OfCandidate(Experiment):
    """An experiment of one trial, on a filter with some keys changed."""

    subfolder = "search"
    keys: str  # as JSON
    fingerprint: str  # of the world and of the filter as given
    aim: Aim

    def scenario(self, setting: Setting, purpose: str) -> Scenario:
        """Return the candidate's scenario, with a seed of its own for this purpose."""
        seed = int(Random(setting.scenario.seed, "tune", purpose).generator.integers(2**62))
        return candidate_scenario(setting.scenario, self.label, json.loads(self.keys)).model_copy(update={"seed": seed})

    def prepare(self, setting: Setting) -> Callable[[int, int], Columns]:
        Trials(self.scenario(setting, "warm-up"), setting.background).warm_up()
        return lambda start, stop: self.run(setting)

    def run(self, setting: Setting) -> Columns:
        """Return the experiment's one trial."""
        raise NotImplementedError


@dataclass(frozen=True)
class Screening(_OfCandidate):
    """A choice of the components of an importance density that fit a candidate's false alarms.

    None depends on the filter's state, so their weights serve every candidate. The column `component` has their
    indices among `catalogue`.
    """

    @property
    def key(self) -> str:
        return key_of("shortlist", self.keys, self.fingerprint, self.aim)

    def size(self, scenario: Scenario) -> int:
        return _SCREENING_TRIALS

    def catalogue(self, setting: Setting) -> dict[ComponentFamily, list[Component]]:
        """Return the components to choose from, by family."""
        scenario = self.scenario(setting, "screening")
        only_targets = has_target_like_alarms(scenario, self.label)
        families = candidate_components(scenario, self.label, self.aim.per_frame, only_targets)
        return {family: components for family, components in families.items() if not family.radius}

    def run(self, setting: Setting) -> Columns:
        families = self.catalogue(setting)
        sampler = ImportanceSampler(self.scenario(setting, "screening"), self.label)
        procedure = screen(families, [self.aim.per_frame], BROAD)
        screened = run_procedure(procedure, lambda asked: [sampler.run(one.stage, 0, one.trials) for one in asked])
        every = [component for components in families.values() for component in components]
        return {"component": np.array([list(map(every.index, screened.best_components(_COMPONENTS_SCREENED)))])}

    def components(self, setting: Setting, found: Columns) -> list[Component]:
        """Return the chosen components and, for candidates with a longer memory, targets of several strengths."""
        families = self.catalogue(setting)
        every = [component for components in families.values() for component in components]
        return [*(every[index] for index in found["component"][0]), *families.get(_TARGET_FAMILY, [])[2:]]


@dataclass(frozen=True)
class Evaluation(_OfCandidate):
    """A candidate's `Figures`: its threshold for the aim, and then the SNR at which its Pd on target is `level`."""

    level: float
    round: int
    first_snr_db: int  # from which the crossing is looked for
    max_hold: float
    components: tuple[Component, ...]  # of the importance density; without any, false alarms are counted
    extrapolates: bool  # whether higher counted rates give the threshold, or a floor under an importance-sampled one

    @property
    def key(self) -> str:
        inputs = (
            self.level,
            self.round,
            EFFORTS[self.round],
            self.first_snr_db,
            self._tail,
            self._stage.key if self.components else None,
        )
        return key_of(
            "extrapolation" if self.extrapolates else "evaluation", self.keys, self.fingerprint, self.aim, *inputs
        )

    def size(self, scenario: Scenario) -> int:
        return evaluation_trials(scenario, self.aim, self.round, bool(self.components), self.extrapolates)

    def run(self, setting: Setting) -> Columns:
        scenario = self.scenario(setting, f"round {self.round}")
        setting = Setting(scenario, setting.background)
        threshold, is_steady = self._sampled_threshold(setting) if self.components else self._counted_threshold(setting)
        trials = _target_trials(scenario, self.round)
        measure = cache(partial(self._measure, setting, threshold, trials))
        snr_db, (_, hold, cpu_ms) = _crossing(measure, self.first_snr_db, self.level, trials * scenario.frames)
        figures = Figures(snr_db, threshold, hold, cpu_ms, is_steady, trials)
        return {name: np.array([[value]]) for name, value in figures._asdict().items()}

    @property
    def _tail(self) -> int:
        """How many frames of noise follow a target, so that a hold well over the limit shows as such."""
        return int(min(3 * self.max_hold + 3, _LONGEST_TAIL)) if math.isfinite(self.max_hold) else 20

    @property
    def _stage(self) -> Stage:
        return Stage("search", (defensive_mixture(self.components, np.ones(len(self.components))),))

    def _counted_threshold(self, setting: Setting) -> tuple[float, bool]:
        scenario = setting.scenario
        if self.extrapolates:
            settled = _in_memory(settling(scenario, self.label, "threshold", _longest(scenario)), setting)
            if math.isfinite(threshold := self._extrapolated_threshold(setting, settled.runs)):
                return threshold, settled.has_settled
        trials = _counted_trials(scenario, self.aim, self.round)
        if batch := scenario.filters[self.label].batch_frames(scenario.frames):  # whose alarms last a batch
            trials *= math.ceil(batch * _BATCH_ALARMS / _ALARMS)
        procedure = counted_threshold(
            scenario, self.label, self.aim, trials, False, scenario.frames, _longest(scenario)
        )
        found = _in_memory(procedure, setting)
        return found.calibration.threshold, found.doubt is None

    def _sampled_threshold(self, setting: Setting) -> tuple[float, bool]:
        settled = _in_memory(settling(setting.scenario, self.label, "threshold", _longest(setting.scenario)), setting)
        scenario = setting.scenario.model_copy(update={"frames": sampled_length(setting.scenario, settled)})
        belief = scenario.belief(self.label)
        drawn_from = replace(belief, snr_db=float(isinstance(belief.snr_db, tuple)), p_birth=0, p_death=0)
        world = self.fingerprint.partition(" ")[0]
        weights = _known_weights(world, repr(drawn_from), scenario.seed, scenario.frames, self._stage.key)
        trials = ImportanceSampler(scenario, self.label, weights).run(
            self._stage, 0, EFFORTS[self.round] * _SAMPLED_TRIALS
        )
        curve = PfaCurve(trials).over(steady_window(scenario, self.label), self.aim.counts_tracks)
        threshold = curve.threshold(self.aim.per_frame)
        if self.extrapolates:
            threshold = max(threshold, self._extrapolated_threshold(setting, settled.runs))
        return threshold, settled.has_settled

    def _extrapolated_threshold(self, setting: Setting, runs: LongRuns) -> float:
        """Return the threshold if the counted rate goes on falling exponentially with it."""
        first = burn_in(runs.frames)
        count = math.ceil(EFFORTS[self.round] * _TAIL_FRAMES / (runs.frames - first))
        scores = np.fmax(replace(runs, name="tail").prepare(setting)(0, count)["score"], -np.inf)
        # Tracks merge at low thresholds, so the slope is always that of the declared frames.
        frames, aimed = (
            ExceedanceCurve.of(scores, np.ones(scores.shape), first, one) for one in (False, self.aim.counts_tracks)
        )
        common, rare = _TAIL_RATES[0], _TAIL_RATES[1] / EFFORTS[self.round]
        rise = frames.threshold(rare) - frames.threshold(common)
        steps = math.log(rare / self.aim.per_frame) / math.log(common / rare)
        return aimed.threshold(rare) + rise * steps if math.isfinite(rise) else -math.inf

    def _measure(self, setting: Setting, threshold: float, count: int, snr_db: int) -> Array:
        """Return the Pd on target, the hold and the CPU milliseconds of a trial at one SNR, as (3,)."""
        trials = Trials(setting.scenario.model_copy(update={"snr_db": float(snr_db)}), setting.background)
        held, targets, hold, departed, seconds = np.sum(
            [self._trial(trials, threshold, n) for n in range(count)], axis=0
        )
        return np.array([held / max(targets, 1), hold / max(departed, 1), 1000 * seconds / count])

    def _trial(self, trials: Trials, threshold: float, trial: int) -> list[float]:
        """Return the sums of one trial, whose target is followed by enough noise to show the hold."""
        scenario = trials.scenario
        truth, frames = trials.simulate(Kind.TARGET, trial)
        empty_at_the_end = int(np.argmax(np.r_[truth.present[::-1], True]))
        chunks = [frames, *_noise(trials, trial, self._tail - empty_at_the_end)]
        output = trials.run_filter(self.label, Kind.NOISE, trial, chunks)  # of this kind, since none needs smoothing
        both = (output.labelled_states, truth.labelled_states)
        tracks, targets = (columns_of([Labelled(trial, 0, one)], trials.world.model.sensor) for one in both)
        found = score_sets(tracks, targets, sum(map(len, chunks)), threshold, Rules.of(scenario))
        sums = [found[name].sum() for name in ("held", "targets", "hold", "departed")]
        return [*sums, output.cpu_seconds[: scenario.frames].sum()]


def figures_of(columns: Columns) -> Figures:
    """Return the figures that an `Evaluation` stored."""
    return Figures(**{name: values.item() for name, values in columns.items()})


def evaluation_trials(scenario: Scenario, aim: Aim, round: int, is_sampled: bool, extrapolates: bool) -> int:
    """Return about how many ordinary trials one evaluation costs."""
    first_runs = FEWEST_RUNS * first_length(scenario.frames) // scenario.frames
    tail = extrapolates * _TAIL_FRAMES * 4 // (3 * scenario.frames)
    sampled = first_runs + EFFORTS[round] * (is_sampled * _SAMPLED_TRIALS + tail)
    counted = max(first_runs, _counted_trials(scenario, aim, round) * 4 // 3)
    return 3 * _target_trials(scenario, round) + (sampled if is_sampled or extrapolates else counted)


def _target_trials(scenario: Scenario, round: int) -> int:
    return EFFORTS[round] * max(min(_TARGET_FRAMES // scenario.frames, 200), _FEWEST_TRIALS)


def _counted_trials(scenario: Scenario, aim: Aim, round: int) -> int:
    return math.ceil(EFFORTS[round] * _ALARMS / aim.per_frame / scenario.frames)


def _longest(scenario: Scenario) -> float:
    """Return how many frames it is worth spending to see whether a candidate settles."""
    return 4 * FEWEST_RUNS * first_length(scenario.frames)


@lru_cache(32)
def _known_weights(*key: Any) -> dict[int, Array]:
    """Return the importance weights that this process has computed for one density, by trial."""
    return {}


def _in_memory(procedure: Procedure[Result], setting: Setting) -> Result:
    """Return the result of a procedure of long runs, none of which is stored."""
    held: dict[Experiment, Array] = {}

    def first(experiment: Experiment, count: int) -> Columns:
        before = [held[experiment]] if experiment in held else []
        if (done := sum(map(len, before))) < count:
            held[experiment] = np.concatenate([*before, experiment.prepare(setting)(done, count)["score"]])
        return {"score": held[experiment][:count]}

    return run_procedure(procedure, lambda requests: [first(*request) for request in requests])


def _noise(trials: Trials, trial: int, count: int) -> Iterator[Array]:
    """Yield this many frames of noise alone, in chunks no longer than a trial."""
    random = Random(trials.scenario.seed, "tail", trial)
    length = trials.scenario.frames
    for start in range(0, count, length):
        frames = trials.world.frames(Truth.empty(length), random, random)[: count - start]
        yield frames.reshape(-1, *trials.world.model.sensor.frame_shape)


def _crossing(measure: Callable[[int], Array], start: int, level: float, frames: int) -> tuple[float, Array]:
    """Return the SNR at which the first of the measured values reaches the level, and all of them there.

    It is interpolated on a probit scale between whole decibels. One far above `start` is of no interest, and is left
    rough.
    """
    is_reached = measure(start)[0] >= level
    near = start
    for step in _STEPS:
        far = int(np.clip(near - step if is_reached else near + step, limits.LOWEST_SNR_DB, limits.HIGHEST_SNR_DB))
        if (measure(far)[0] >= level) != is_reached:
            break
        near = far
    else:
        return (float(near) if is_reached else math.inf), measure(near)
    low, high = sorted((near, far))
    while high - low > (1 if low < start + 2 else 2):
        middle = (low + high) // 2
        low, high = (low, middle) if measure(middle)[0] >= level else (middle, high)
    below, above, wanted = ndtri(np.clip([measure(low)[0], measure(high)[0], level], 0.5 / frames, 1 - 0.5 / frames))
    share = (wanted - below) / max(above - below, 1e-9)
    return float(low + share * (high - low)), (1 - share) * measure(low) + share * measure(high)
