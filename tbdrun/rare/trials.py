"""Importance-sampled trials: draw frames from the importance density, run the filter, and compute the weights."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import SCORE, Array
from tbdrun.errors import RunError
from tbdrun.metrics.lives import decided_frames
from tbdrun.models.model import Model
from tbdrun.numerics.random import Random
from tbdrun.rare.components import ChangeOfMeasure, Component, ImportanceDensity
from tbdrun.rare.frame_densities import FrameDensity, FramePlan, frame_density
from tbdrun.rare.stage_key import stage_key
from tbdrun.rare.state_dependent import PositionPredictor, draw_position, proposal_ratios, proposed_positions
from tbdrun.rare.trajectories import DisplacementSample, TrajectoryChain, bounded_ratios
from tbdrun.rare.white_source import WhiteSource, plain_sensor
from tbdrun.scenario.scenario import Scenario
from tbdrun.simulation.stepping import Stepper
from tbdrun.simulation.trial import blame

NOISE_ALONE = -1  # the component index of a trial from the defensive part of the mixture
_NOMINAL_SNR_DB = 6.0
_CACHED_CELLS = 2**22  # of the ratio maps that are kept for components with the same change of measure
# The words in a `Random` key seed its stream, so stored trials depend on them.
_TRIAL_STREAM, _TRAJECTORY_STREAM, _PROPOSAL_STREAM = "weighted", "decoy", "chase"


@dataclass(frozen=True)
class Stage:
    """An endless series of trials, which take their importance densities in turn.

    The name seeds the trials, so stages share no random numbers, and stored trials depend on it.
    """

    name: str
    densities: tuple[ImportanceDensity, ...]
    repeats: int = 1  # trials in a row from one density
    keeps_component_ratios: bool = False

    @cached_property
    def key(self) -> str:
        """The name of this stage's stored trials, among those of one filter."""
        return stage_key(self.name, self.densities, self.repeats, self.keeps_component_ratios)


class WeightedScores(NamedTuple):
    """The scores and likelihood ratios of some trials of a stage.

    A frame's importance weight is exp(-log_ratio). It is 0 in the frames that Russian roulette cut off.
    """

    components: Array  # (trials,): the index of the component that drew the trial, or NOISE_ALONE
    scores: Array  # (trials, frames)
    log_ratios: Array  # (trials, frames): log q / p of the frames up to each
    component_log_ratios: Array  # (trials, frames, components or 0): log L_j, if the stage keeps them

    @classmethod
    def join(cls, parts: Sequence["WeightedScores"]) -> "WeightedScores":
        """Return the trials of all the parts, in order."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, trials: slice | Array) -> "WeightedScores":
        """Return the trials at a slice or at indices."""
        return WeightedScores(*(values[trials] for values in self))


class DrawnTrial(NamedTuple):
    """A trial before the filter has run."""

    component: int  # its index in the importance density, or NOISE_ALONE
    frames: Array  # (frames, *cells), of the white source
    # The change and the proposal's radius in each state-dependent frame, which is drawn again as the filter runs.
    pending: dict[int, tuple[ChangeOfMeasure, float]]


def assumed_model(scenario: Scenario, label: str) -> Model:
    """Return the filter's model. A filter that ignores the SNR gets a nominal one, so all SNRs share its trials."""
    belief = scenario.belief(label)
    return Model(belief if scenario.filters[label].uses_snr else replace(belief, snr_db=_NOMINAL_SNR_DB))


class ImportanceSampler:
    """An importance sampler for one filter in the noise of one scenario, built once and used for many trials."""

    def __init__(self, scenario: Scenario, label: str, known_ratios: dict[int, Array] | None = None) -> None:
        """`known_ratios` keeps the components' ratios by trial, for filters that share one state-independent stage."""
        self._known_ratios = known_ratios
        self.scenario = scenario
        self.label = label
        with blame(f"Building filter '{label}'"):
            self.stepper = Stepper(scenario, label)
            model = assumed_model(scenario, label)
            self.sensor = plain_sensor(model.sensor.parameters)
            self.source = WhiteSource(scenario)
            self.noise = self.source.noise
            self.displacements = DisplacementSample(model)
            self.predictor = PositionPredictor(self.stepper.filter, model)
        self._frame_density = lru_cache(64)(self._build_frame_density)
        self._chain = lru_cache(64)(self._build_chain)

    def run(self, stage: Stage, start: int, stop: int) -> WeightedScores:
        """Return the stage's trials from `start` up to `stop`."""
        return WeightedScores.join([self._trial(stage, trial) for trial in range(start, stop)])

    def warm_up(self, stage: Stage) -> None:
        """Compile or load the compiled loops, so that no timed trial does."""
        with suppress(RunError):  # the real trial will meet the same fault
            self._trial(stage, 0)

    def _trial(self, stage: Stage, trial: int) -> WeightedScores:
        density = stage.densities[trial // stage.repeats % len(stage.densities)]
        key = (self.scenario.seed, _TRIAL_STREAM, stage.name, trial)
        which = f"importance-sampled trial {trial} (stage {stage.name}, seed {self.scenario.seed})"
        with blame(f"Simulating {which}"):
            drawn = self.draw(density, *key)
        # A frame's weight is that of all the frames that its decision saw. A batch that was cut short has none.
        decided = decided_frames(self.scenario.frames, self.stepper.batch)
        decided = decided[decided < len(drawn.frames)]
        with blame(f"Filter '{self.label}' in {which}"):
            self.stepper.start(Random(*key, "filter"))
            if any(component.state_dependent for component in density.components):
                scores, predictions = self._run_state_dependent(drawn, Random(*key, _PROPOSAL_STREAM))
            else:
                scores, predictions = self._estimates(drawn.frames[: decided.size])[SCORE], None
        with blame(f"Simulating {which}"):
            known = {} if self._known_ratios is None else self._known_ratios
            if trial not in known:
                known[trial] = self.component_ratios(density.components, drawn.frames, predictions)
            ratios = known[trial][decided]
        # The balance heuristic: the ratio is that of the whole mixture, whichever component was drawn.
        log_ratios = np.log(density.defensive_probability + (ratios * density.probabilities).sum(axis=1))
        component_log_ratios = np.log(ratios if stage.keeps_component_ratios else ratios[:, :0])
        return WeightedScores(
            np.array([drawn.component], np.int16),
            self._padded(scores, np.nan, np.float64),
            self._padded(log_ratios, np.inf, np.float32),
            self._padded(component_log_ratios, np.inf, np.float32),
        )

    def draw(self, density: ImportanceDensity, *key: int | str) -> DrawnTrial:
        """Return a draw of a component, of its perturbation's trajectory, and of the frames given that."""
        generator = Random(*key, _TRAJECTORY_STREAM).generator
        index = int(np.searchsorted(np.cumsum(density.probabilities), generator.random(), side="right"))
        pending = {}
        if index == len(density.components):
            index = NOISE_ALONE
            plan = FramePlan.blank(self.scenario.frames, *self.sensor.shape)
        else:
            component = density.components[index]
            trajectory = self._chain(component).draw(generator)
            plan = FramePlan.blank(trajectory.frames, *self.sensor.shape)
            for frame, position, is_spike in trajectory.perturbed:
                change = component.spike if is_spike and component.spike else component.change
                if position is not None:
                    self._frame_density(change).apply(plan.at(frame), position)
                elif component.state_dependent:
                    pending[frame] = (change, component.state_dependent.radius)
        return DrawnTrial(index, plan.draw(self.noise, Random(*key, "noise")), pending)

    def component_ratios(
        self, components: Sequence[Component], frames: Array, predictions: Array | None = None
    ) -> Array:
        """Return each component's likelihood ratio L_j(k) of the frames up to each, as (frames, components).

        State-dependent components need the filter's `predictions`, as (frames, axes, samples).
        """

        @lru_cache(max(_CACHED_CELLS // frames.size, 2))
        def by_position(change: ChangeOfMeasure) -> Array:
            return bounded_ratios(self._frame_density(change).log_ratios(frames))

        proposed: dict[tuple[tuple[int, ...], float], Array] = {}

        def under_proposal(change: ChangeOfMeasure, radius: float) -> Array:
            assert predictions is not None
            density = self._frame_density(change)
            if (density.grid, radius) not in proposed:
                positions = proposed_positions(predictions, density, radius, self.sensor.frame_geometry)
                proposed[density.grid, radius] = positions
            return proposal_ratios(by_position(change), proposed[density.grid, radius])

        def of_component(component: Component) -> Array:
            change, _, _, spike, phase = component
            chain = self._chain(component)
            ratios = by_position(change)
            if not phase:
                return chain.likelihood_ratios(ratios, spike and by_position(spike))
            of_spike = spike and under_proposal(spike, phase.radius)
            return chain.state_dependent_ratios(ratios, under_proposal(change, phase.radius), of_spike)

        return np.array([of_component(component) for component in components]).reshape(len(components), len(frames)).T

    def _run_state_dependent(self, drawn: DrawnTrial, random: Random) -> tuple[Array, Array]:
        """Step the filter a frame at a time, drawing the pending frames into `drawn.frames` on the way.

        Return the scores (frames,) and the predictions (frames, axes, samples).
        """
        scores = np.empty(len(drawn.frames))
        predictions = [self.predictor.prior]
        for frame in range(len(drawn.frames)):
            if frame in drawn.pending:
                drawn.frames[frame] = self._proposed_frame(*drawn.pending[frame], predictions[-1], random)
            estimate = self._estimates(drawn.frames[frame : frame + 1])[:, 0]
            scores[frame] = estimate[SCORE]
            predictions.append(self.predictor.predict(estimate, random))
        return scores, np.array(predictions[:-1])

    def _proposed_frame(self, change: ChangeOfMeasure, radius: float, prediction: Array, random: Random) -> Array:
        """Return one frame drawn from the state-dependent proposal, given a prediction (axes, samples)."""
        density = self._frame_density(change)
        (proposed,) = proposed_positions(prediction[None], density, radius, self.sensor.frame_geometry)
        position = draw_position(proposed, density, random.generator)
        plan = FramePlan.blank(1, *self.sensor.shape)
        if position is not None:
            density.apply(plan.at(0), position)
        return np.asarray(plan.draw(self.noise, random)[0])

    def _estimates(self, frames: Array) -> Array:
        estimates, _ = self.stepper.advance(self.source.frames(frames).reshape(-1, *self.sensor.frame_shape))
        return estimates

    def _padded(self, values: Array, fill: float, dtype: type) -> Array:
        """Return the values (frames reached, ...) of one trial at its full length, as (1, frames, ...)."""
        whole: Array = np.full((1, self.scenario.frames, *values.shape[1:]), fill, dtype)
        whole[0, : len(values)] = values
        return whole

    def _build_frame_density(self, change: ChangeOfMeasure) -> FrameDensity:
        density = frame_density(change, self.noise, self.sensor, self.sensor.shape)
        assert density is not None  # the catalogue offers no other
        return density

    def _build_chain(self, component: Component) -> TrajectoryChain:
        density = self._frame_density(component.change)
        return TrajectoryChain(component, density, self.displacements, self.scenario.frames)
