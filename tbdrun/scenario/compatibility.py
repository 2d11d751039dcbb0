"""Checks across sections. Each part says what it needs of the others; this asks them, and locates their answers."""

from collections.abc import Callable, Iterator
from functools import partial

from pydantic import ValidationError

from tbdrun.filters.base import FilterSpec
from tbdrun.models.belief import SECTIONS, Assume, Belief
from tbdrun.models.noise.base import NOISE_MODELS
from tbdrun.models.target import TargetSpec
from tbdrun.models.targets import PoissonTargetsSpec
from tbdrun.parameters import limits
from tbdrun.parameters.base import Location, Problem, problems_of
from tbdrun.scenario.receiver_conflicts import filter_conflicts, world_conflicts
from tbdrun.scenario.scenario import Scenario


def conflicts(scenario: Scenario) -> list[Problem]:
    """Return every reason why a scenario whose sections are each valid cannot run."""
    truth = scenario.truth()
    problems = list(_poisson_targets(scenario))
    for location, target in zip(scenario.target_locations, scenario.target_sections, strict=True):
        own = scenario.truth_of(target)
        problems += _under(location, _target(target, scenario.frames, own))
        problems += _world(own, partial(_true_location, location))
    true_faults = {text for _, text in problems}
    for label, spec in scenario.filters.items():
        layers = {("assume",): scenario.assume, ("filters", label, "assume"): spec.assume}
        broken = list(_overlays(truth, layers))
        if broken:
            problems += broken
            continue

        def locate(key: str, layers: dict[tuple[str, ...], Assume] = layers) -> Location:
            given = [(*where, key) for where, assume in layers.items() if getattr(assume, key)]
            return given[-1] if given else _true_location(scenario.target_locations[0], key)

        belief = scenario.belief(label)
        problems += [(where, text) for where, text in _world(belief, locate) if text not in true_faults]
        problems += _probabilities(spec, belief, locate)
        problems += _mismatch(truth, belief, locate)
        problems += _under(("filters", label), _filter(spec, belief))
    return list(dict.fromkeys(problems))


def _true_location(location: Location, key: str) -> Location:
    return (key,) if key in ("sensor", "noise") else (*location, key)


def _poisson_targets(scenario: Scenario) -> Iterator[Problem]:
    if isinstance(poisson := scenario.targets, PoissonTargetsSpec):
        expected = poisson.initial + poisson.births * scenario.frames
        if not expected:
            yield ("targets",), "gives no target; raise births or initial"
        if expected > limits.TARGETS:
            yield ("targets",), f"makes about {expected:,.0f} targets in a trial; the limit is {limits.TARGETS:,}"


def _probabilities(spec: FilterSpec, belief: Belief, locate: Callable[[str], Location]) -> Iterator[Problem]:
    for key in ("p_birth", "p_initial"):
        if getattr(belief, key) > 1 and not spec.is_multi_track:
            yield locate(key), f"should be at most 1 for a filter of one target, not {getattr(belief, key):g}"


def _overlays(truth: Belief, layers: dict[tuple[str, ...], Assume]) -> Iterator[Problem]:
    for key, family in SECTIONS.items():
        spec = getattr(truth, key)
        for where, assume in layers.items():
            try:
                spec = family.overlay(spec, getattr(assume, key))
            except ValidationError as error:
                yield from (((*where, key, *inner), text) for inner, text in problems_of(error))


def _target(target: TargetSpec, frames: int, truth: Belief) -> Iterator[Problem]:
    present = target.present
    start = target.start
    if present and min(present) >= frames:
        yield ("present",), f"starts after the last frame, which is {frames - 1}"
    if start is None:
        return
    if truth.sensor.state_axes == 1:
        for key in ("y", "vy"):
            if getattr(start, key) is not None:
                yield ("start", key), "has no meaning, as this sensor's state is x and vx alone"
    elif start.y is None and truth.sensor.cells:
        yield ("start", "y"), "is required, as this sensor has two axes"
    yield from _under(("start",), truth.motion.part_class.find_start_conflicts(start.top_speed))


def _world(belief: Belief, locate: Callable[[str], Location]) -> Iterator[Problem]:
    for key in SECTIONS:
        spec = getattr(belief, key)
        yield from _under(locate(key), spec.part_class.find_conflicts(spec, belief))
    for (key, *_), text in belief.noise.part_class.find_echo_conflicts(belief.noise, belief.echo):
        yield locate(str(key)), text
    for (section, *inner), text in world_conflicts(belief):
        yield (*locate(str(section)), *inner), text


def _mismatch(truth: Belief, belief: Belief, locate: Callable[[str], Location]) -> Iterator[Problem]:
    kind = truth.noise.frame_kind
    if belief.noise.frame_kind != kind:
        fitting = ", ".join(name for name, spec in NOISE_MODELS.members() if spec.part_class.frame_kind == kind)
        if kind in ("envelope", "power"):
            fitting += f", or k or weibull with `detector: {kind}`"
        yield (
            locate("noise"),
            f"{belief.noise.type} is a noise model of {belief.noise.frame_kind} frames, but these are {kind}; "
            f"assume one of {fitting}",
        )
    if (belief.sensor.cells, belief.sensor.state_axes) != (truth.sensor.cells, truth.sensor.state_axes):
        yield locate("sensor"), "should have the cells and the axes of the true sensor"


def _filter(spec: FilterSpec, belief: Belief) -> Iterator[Problem]:
    yield from spec.part_class.find_conflicts(spec, belief)
    if spec.part_class.uses_motion and not belief.motion.part_class.can_be_assumed:
        yield (
            ("assume", "motion"),
            f"is required: {belief.motion.type} is for the truth, as a filter cannot know its schedule; "
            "assume switching or constant_velocity",
        )
    yield from _under(("assume",), filter_conflicts(belief, spec.uses_snr))
    if belief.min_speed and not belief.motion.part_class.has_velocity:
        yield ("assume", "min_speed"), f"has no meaning for {belief.motion.type}, which has no velocity"
    if spec.bayesian and belief.p_birth == 0 and belief.p_initial == 0:
        yield ("type",), "assumes p_birth and p_initial 0, so it could never find a target; raise one in `assume`"


def _under(section: Location, problems: Iterator[Problem]) -> list[Problem]:
    return [((*section, *where), text) for where, text in problems]
