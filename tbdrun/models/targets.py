"""Several true targets, on a schedule or with Poisson births. Their signals add before detection."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field, TypeAdapter, ValidationInfo, WrapValidator

from tbdrun.arrays import AMPLITUDE, ROW, Array, LabelledStates
from tbdrun.models.model import Model
from tbdrun.models.target import Target, TargetSpec, TraitsSpec, Truth
from tbdrun.numerics.random import Random
from tbdrun.parameters import limits
from tbdrun.parameters.base import Ascending
from tbdrun.parameters.limits import Decibels, Probability

Offset = Annotated[
    Decibels | tuple[Decibels, Decibels],
    Ascending,
    Field(description="Added to `snr_db`. A [low, high] is drawn uniformly for each target."),
]


class MemberSpec(TargetSpec):
    """One of a list of targets. It has the keys of `target`, and this."""

    snr_db_offset: Offset = 0.0


class PoissonTargetsSpec(TraitsSpec):
    """Targets with Poisson births, uniform over the image. They also take `target`'s keys of motion and echo."""

    births: float = Field(0.0, ge=0, le=limits.TARGETS, description="Mean of the Poisson number born in a frame.")
    initial: int = Field(0, ge=0, le=limits.TARGETS, description="Number that are there in frame 0, beside those.")
    p_death: Probability = Field(0.0, description="Probability that one vanishes in a frame.")
    snr_db_offset: Offset = 0.0

    def member(self) -> MemberSpec:
        """Return the section that all these targets share."""
        return MemberSpec.model_construct(
            **{key: getattr(self, key) for key in (*TraitsSpec.model_fields, "snr_db_offset")}
        )


_MEMBERS = TypeAdapter(tuple[MemberSpec, ...], config={"defer_build": True})


def _read_targets(data: Any, _: Any, info: ValidationInfo) -> Any:
    """Validate `targets` as a list or as a section, by its shape, so that a fault is not reported against both."""
    if data is None or isinstance(data, PoissonTargetsSpec):
        return data
    if isinstance(data, Mapping):
        return PoissonTargetsSpec.model_validate(data, context=info.context)
    if not isinstance(data, list | tuple) or not 0 < len(data) <= limits.TARGETS:
        raise ValueError(f"should be a list of 1 to {limits.TARGETS:,} targets, or a section with births or initial")
    return _MEMBERS.validate_python(data, context=info.context)


AnyTargets = Annotated[tuple[MemberSpec, ...] | PoissonTargetsSpec | None, WrapValidator(_read_targets)]


class _Member(Target):
    """One of several targets, with an SNR of its own."""

    spec: MemberSpec

    def draw_between(self, first: int, last: int, frames: int, random: Random) -> Truth:
        truth = Truth.empty(frames)
        self._scheduled(truth, (first, last), random.generator)
        return self._folded(truth)

    def _amplitude(self, generator: np.random.Generator) -> float:
        offset = generator.uniform(*np.full(2, self.spec.snr_db_offset))
        return float(self.model.amplitude * 10 ** (offset / 20))


class Targets:
    """The simulator of several targets. A label, modulo the number of sections, is the index of its section."""

    def __init__(
        self, sections: Sequence[MemberSpec], models: Sequence[Model], poisson: PoissonTargetsSpec | None
    ) -> None:
        self.members = [_Member(spec, model) for spec, model in zip(sections, models, strict=True)]
        self.poisson = poisson
        self.sensor = models[0].sensor
        self.frame_kind = models[0].noise.frame_kind
        self.is_correlated = bool(models[0].noise.axis_transforms)

    def draw(self, frames: int, random: Random) -> Truth:
        """Return the existence and the states of all the targets in one trial."""
        lives = self._at_random(self.poisson, frames, random) if self.poisson else self._listed(frames, random)
        each = LabelledStates.join(list(lives))
        truth = Truth.empty(frames)
        seen, first = np.unique(each.frames, return_index=True)
        truth.present[seen] = True
        truth.states[:, seen] = each.states[:, first]
        return Truth(truth.present, truth.states, each)

    def signal(self, truth: Truth, frames: slice, random: Random) -> Array:
        """Return the summed signal as (frames, *the sensor's shape), or its magnitude if the frames lose the phase."""
        start, stop, _ = frames.indices(truth.present.size)
        has_phases = self.frame_kind != "real" and any(member.model.echo.hides_phase for member in self.members)
        has_phases |= self.is_correlated
        total = np.zeros((stop - start, *self.sensor.shape), np.complex64 if has_phases else np.float32)
        seen = truth.labelled_states.between(start, stop)
        for label in np.unique(seen.labels):
            own = seen.take(seen.labels == label)
            model = self.members[label % len(self.members)].model
            cells = self.sensor.to_cells(own.states)
            box: tuple[slice, ...]
            if self.is_correlated:
                box, response = (), model.render(cells, own.states[AMPLITUDE])
            else:
                box, response = self.sensor.render_near(cells, model.sensor.at_range(cells[ROW], own.states[AMPLITUDE]))
            where: Any = (own.frames - start, *box)
            total[where] += model.echo.vary(response, random, has_phases, model.noise.look_count)
        return np.abs(total) if has_phases and not (self.frame_kind == "complex" or self.is_correlated) else total

    def _listed(self, frames: int, random: Random) -> Iterator[LabelledStates]:
        """Yield each listed target's states. Each has its own stream, so that changing one leaves the others alone."""
        seeds = random.generator.integers(2**63, size=len(self.members))
        for number, (member, seed) in enumerate(zip(self.members, seeds, strict=True)):
            own = member.draw(frames, Random(int(seed))).labelled_states
            is_reborn = np.diff(own.frames, prepend=own.frames[:1]) > 1
            lives = is_reborn.cumsum() * (member.spec.p_birth is not None)
            yield own._replace(labels=number + len(self.members) * lives)

    def _at_random(self, poisson: PoissonTargetsSpec, frames: int, random: Random) -> Iterator[LabelledStates]:
        """Yield the states of each target, with Poisson births and geometric lifetimes."""
        (member,) = self.members
        born = random.generator.poisson(poisson.births, frames)
        born[0] += poisson.initial
        for label, first in enumerate(np.repeat(np.arange(frames), born).tolist()):
            life = int(random.generator.geometric(poisson.p_death)) if poisson.p_death else frames
            own = member.draw_between(first, first + life - 1, frames, random).labelled_states
            yield own._replace(labels=own.labels + label)
