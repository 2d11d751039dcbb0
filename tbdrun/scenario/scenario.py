"""A whole scenario, and what each of its filters assumes."""

import math
from dataclasses import replace
from typing import Annotated, Any

from pydantic import Field, StringConstraints, ValidationInfo, field_validator

from tbdrun.filters.base import AnyFilter
from tbdrun.models.belief import SECTIONS, Assume
from tbdrun.models.belief import Belief as Belief
from tbdrun.models.motion.base import MOTIONS, MotionSpec
from tbdrun.models.sensors.base import AnySensor, SensorSpec
from tbdrun.models.target import TargetSpec
from tbdrun.models.targets import AnyTargets, PoissonTargetsSpec
from tbdrun.parameters import limits
from tbdrun.parameters.base import FilePath, Location, Parameters
from tbdrun.parameters.component import ComponentSpec, note_in_use
from tbdrun.parameters.limits import Decibels, Positive
from tbdrun.scenario.recorded_noise import AnyNoise
from tbdrun.scenario.recording import RecordingSpec

Label = Annotated[str, StringConstraints(min_length=1, max_length=200)]
_HIGHEST_PROBABILITY = 0.99  # a filter of one target that is certain of it has no use for the frames
_SCHEDULED_PROBABILITY = 0.1  # of birth and of death, as Gao and Li assume


class Scenario(Parameters):
    """A sensor, its noise, a target, and the filters that look for it."""

    exclusive = (("target", "targets"),)

    name: Label = Field("scenario", description="Names the result folder. Default: the file's name.")
    frames: int = Field(20, ge=1, le=limits.FRAMES, description="Frames in a trial.")
    period: Positive = Field(1.0, description="Time between frames, s.")
    snr_db: Decibels = Field(10.0, description="Peak signal power over noise power in one cell of one frame.")
    trials: int = Field(100, ge=1, le=limits.TRIALS, description="Monte Carlo trials at each point.")
    seed: int = Field(0, ge=0, lt=2**63, description="Every random stream derives from this.")
    gate: Positive = Field(2.0, description="An estimate this many cells from the truth, or fewer, is on target.")
    gospa_cutoff: Positive = Field(
        3.0, description="GOSPA's cut-off c: a track this many cells from a target is not assigned to it."
    )
    sensor: AnySensor = Field(description="What turns a state into a frame.")
    noise: AnyNoise = Field(description="What a frame holds without a target.")
    target: TargetSpec = Field(default_factory=TargetSpec, description="The true target.")
    targets: AnyTargets = Field(
        None, description="In place of `target`: a list of such sections, or targets at random."
    )
    assume: Assume = Field(default_factory=Assume, description="What all the filters assume.")
    filters: dict[Label, AnyFilter] = Field(min_length=1, description="Filters by label. All see the same frames.")
    recording: RecordingSpec | None = Field(None, description="How to read and clean recorded frames.")
    python_path: tuple[FilePath, ...] = Field(
        (),
        description="Where to find `module:Class` types, besides the scenario's folder and the current one.",
    )

    @field_validator("assume", "filters", mode="before")
    @classmethod
    def _note_true_parts(cls, value: Any, info: ValidationInfo) -> Any:
        """Note the true sensor, noise and motion, since an `assume` section with no `type` changes one of these."""
        if {"sensor", "noise", "target", "targets"} <= info.data.keys():
            sensor = info.data["sensor"]
            first, *_ = _sections(info.data["target"], info.data["targets"])
            sections = [sensor, info.data["noise"].assumed_model, _motion(first, sensor)]
            note_in_use(info, map(type, sections))
        return value

    def to_dict(self) -> dict[str, Any]:
        """Return plain data that `load_scenario` turns back into this scenario."""
        unused = {"target"} if self.is_multi_target else set()
        return _without_empty(self.model_dump(mode="json", exclude_none=True, exclude=unused))

    @property
    def is_multi_target(self) -> bool:
        """Whether the truth may hold several targets at once, which is so if the scenario gives `targets`."""
        return self.targets is not None

    @property
    def target_sections(self) -> tuple[Any, ...]:
        """The section of the one target, those of the listed targets, or the one that all Poisson targets share."""
        return _sections(self.target, self.targets)

    @property
    def target_locations(self) -> list[Location]:
        """The location in the file of each of `target_sections`."""
        if isinstance(self.targets, tuple):
            return [("targets", number) for number in range(len(self.targets))]
        return [("targets" if self.is_multi_target else "target",)]

    def truth(self) -> Belief:
        """Return the simulated world. With several targets it has the first one's keys, and spans all their SNRs."""
        first, *others = map(self.truth_of, self.target_sections)
        if not self.is_multi_target:
            return first
        ends = [end for section in self.target_sections for end in _both_ends(section.snr_db_offset)]
        offset = (min(ends), max(ends)) if max(ends) > min(ends) else ends[0]
        speed = max(one.max_speed for one in (first, *others))
        truth = replace(first, snr_db=_shifted(offset, self.snr_db), snr_db_offset=offset or None, max_speed=speed)
        if isinstance(poisson := self.targets, PoissonTargetsSpec):
            return replace(truth, p_birth=poisson.births, p_death=poisson.p_death, p_initial=float(poisson.initial))
        return truth

    def truth_of(self, target: TargetSpec) -> Belief:
        """Return the world of one target section, at the scenario's own SNR."""
        scheduled = target.p_birth is None
        starting_speed = 1.25 * target.start.top_speed if target.start else 0
        return Belief(
            sensor=self.sensor,
            noise=self.noise.assumed_model,
            motion=_motion(target, self.sensor),
            period=self.period,
            snr_db=self.snr_db,
            p_birth=_first(target.p_birth, _SCHEDULED_PROBABILITY),
            p_death=_first(target.p_death, _SCHEDULED_PROBABILITY if scheduled else 0.0),
            p_initial=0.0,
            max_speed=_first(target.max_speed, self.assume.max_speed, starting_speed or 1 / self.period),
            amplitude_q=target.amplitude_q,
            fluctuation=target.fluctuation,
            fluctuation_draw=target.fluctuation_draw,
            phase=target.phase,
            reference_range=target.reference_range,
            range_exponent=_first(target.range_exponent, Belief.range_exponent),
        )

    def belief(self, label: str) -> Belief:
        """Return the world that the filter with this label assumes."""
        values = dict(vars(self.truth()))
        for assume in (self.assume, self.filters[label].assume):
            for key, value in assume:
                if key in SECTIONS:
                    values[key] = SECTIONS[key].overlay(values[key], value)
                elif value is not None:
                    values[key] = value
            if assume.snr_db_offset is not None:
                values["snr_db"] = _shifted(assume.snr_db_offset, self.snr_db)
            elif assume.snr_db is not None:
                values["snr_db_offset"] = None
        if self.is_multi_target and not self.filters[label].is_multi_track:
            # A Poisson mean becomes the probability of at least one.
            for key in ("p_birth", "p_initial"):
                is_mean = isinstance(self.targets, PoissonTargetsSpec) or getattr(self.assume, key) is not None
                if is_mean and getattr(self.filters[label].assume, key) is None:
                    values[key] = min(-math.expm1(-values[key]), _HIGHEST_PROBABILITY)
        return Belief(**values)

    def plugins(self) -> dict[str, Any]:
        """Return the user's own classes that this scenario runs, by the name that it gives them."""
        specs: list[ComponentSpec] = list(self.filters.values())
        for belief in (*map(self.truth_of, self.target_sections), *map(self.belief, self.filters)):
            specs += [belief.sensor, belief.noise, belief.motion]
        return {spec.type: spec.plugin for spec in specs if spec.plugin}


def follows_snr(scenario: Scenario, label: str) -> bool:
    """Return whether a filter's scores depend on the true SNR, which it is told."""
    other = scenario.model_copy(update={"snr_db": scenario.snr_db + 1})
    return scenario.filters[label].uses_snr and scenario.belief(label).snr_db != other.belief(label).snr_db


def _sections(target: TargetSpec, targets: Any) -> tuple[Any, ...]:
    return (targets.member(),) if isinstance(targets, PoissonTargetsSpec) else targets or (target,)


def _both_ends(value: float | tuple[float, float]) -> tuple[float, float]:
    return value if isinstance(value, tuple) else (value, value)


def _motion(target: TargetSpec, sensor: SensorSpec) -> MotionSpec:
    return target.motion or MOTIONS.default(sensor.part_class.default_motion)


def _shifted(offset: float | tuple[float, float], snr_db: float) -> float | tuple[float, float]:
    if isinstance(offset, tuple):
        low, high = offset
        return snr_db + low, snr_db + high
    return snr_db + offset


def _first(*values: float | None) -> float:
    return next(value for value in values if value is not None)


def _without_empty(data: dict[str, Any]) -> dict[str, Any]:
    for holder in (data, *data["filters"].values()):
        holder["assume"] = {key: value for key, value in holder["assume"].items() if value != {}}
        if not holder["assume"]:
            del holder["assume"]
    if not data["python_path"]:
        del data["python_path"]
    return data
