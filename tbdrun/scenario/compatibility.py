"""Checks across sections: which sensors, noise laws, motions and filters have a meaning together."""

import math
from collections.abc import Callable, Iterator

from pydantic import ValidationError

from tbdrun.parameters.base import Location, Problem, problems_of
from tbdrun.scenario import filters as kinds
from tbdrun.scenario.births import GaussianMixtureSpec
from tbdrun.scenario.noise import LAWS, GaussianSpec
from tbdrun.scenario.scenario import SECTIONS, Belief, Scenario
from tbdrun.scenario.sensors import ImageSpec, LatticeSpec
from tbdrun.scenario.target import Assume, RandomWalkSpec


def conflicts(scenario: Scenario) -> list[Problem]:
    """Every reason why a scenario whose sections are each valid cannot run."""
    truth = scenario.truth()
    problems = [*_target(scenario, truth), *_world(truth, _true_location)]
    true_faults = {text for _, text in problems}
    for label, spec in scenario.filters.items():
        layers = {("assume",): scenario.assume, ("filters", label, "assume"): spec.assume}
        broken = list(_overlays(truth, layers))
        if broken:
            problems += broken
            continue

        def locate(key: str, layers: dict[tuple[str, ...], Assume] = layers) -> Location:
            given = [(*where, key) for where, assume in layers.items() if getattr(assume, key)]
            return given[-1] if given else _true_location(key)

        belief = scenario.belief(label)
        problems += [problem for problem in _world(belief, locate) if problem[1] not in true_faults]
        problems += _mismatch(truth, belief, locate)
        problems += [(("filters", label, key), text) for key, text in _filter(spec, belief)]
    return list(dict.fromkeys(problems))


def _true_location(key: str) -> Location:
    return (key,) if key in ("sensor", "noise") else ("target", key)


def _overlays(truth: Belief, layers: dict[tuple[str, ...], Assume]) -> Iterator[Problem]:
    for key, family in SECTIONS.items():
        spec = getattr(truth, key)
        for where, assume in layers.items():
            try:
                spec = family.overlay(spec, getattr(assume, key))
            except ValidationError as error:
                yield from (((*where, key, *inner), text) for inner, text in problems_of(error))


def _target(scenario: Scenario, truth: Belief) -> Iterator[Problem]:
    present, start = scenario.target.present, scenario.target.start
    if present and present[0] >= scenario.frames:
        yield ("target", "present"), f"starts after the last frame, which is {scenario.frames - 1}"
    if start is None:
        return
    if truth.sensor.state_axes == 1:
        for key in ("y", "vy"):
            if getattr(start, key) is not None:
                yield ("target", "start", key), "has no meaning, as this sensor's state is x and vx alone"
    elif start.y is None and truth.sensor.cells:
        yield ("target", "start", "y"), "is required, as this sensor has two axes"
    if isinstance(truth.motion, RandomWalkSpec) and start.top_speed:
        yield ("target", "start"), "has a velocity, but a random walk moves by its `drift`"


def _world(belief: Belief, locate: Callable[[str], Location]) -> Iterator[Problem]:
    sensor, noise, motion = belief.sensor, belief.noise, belief.motion
    if isinstance(sensor, LatticeSpec) != isinstance(motion, RandomWalkSpec):
        yield (
            locate("motion"),
            f"{motion.type} does not go with the {sensor.type} sensor: lattice takes random_walk, which moves "
            "by whole cells, and every other sensor takes constant_velocity",
        )
    one_axis = sensor.cells is not None and len(sensor.cells) == 1
    if one_axis and isinstance(motion, RandomWalkSpec) and isinstance(motion.drift, tuple):
        yield (*locate("motion"), "drift"), "has two values, but `cells` has one axis"
    if one_axis and isinstance(sensor, ImageSpec) and isinstance(sensor.blur, tuple):
        yield (*locate("sensor"), "blur"), "has two values, but `cells` has one axis"
    if belief.fluctuation != "steady" and noise.type not in ("rayleigh", "exponential"):
        yield (
            locate("fluctuation"),
            f"{belief.fluctuation} does not go with {noise.type} noise: a fluctuating target has no known "
            "phase, so it takes rayleigh or exponential",
        )
    if isinstance(noise, GaussianSpec) and noise.covariance is not None and sensor.cells:
        fault = _covariance_fault(noise.covariance, math.prod(sensor.cells))
        if fault:
            yield (*locate("noise"), "covariance"), fault


def _covariance_fault(matrix: tuple[tuple[float, ...], ...], cells: int) -> str | None:
    import numpy as np  # only this rare key needs it

    if len(matrix) != cells or any(len(row) != cells for row in matrix):
        return f"should be {cells} rows of {cells}, one for each cell"
    if not np.allclose(matrix, np.transpose(matrix), rtol=1e-9, atol=0) or np.linalg.eigvalsh(matrix)[0] <= 0:
        return "should be symmetric and positive definite"
    return None


def _mismatch(truth: Belief, belief: Belief, locate: Callable[[str], Location]) -> Iterator[Problem]:
    kind = truth.noise.frame_kind
    if belief.noise.frame_kind != kind:
        fitting = ", ".join(name for name, law in LAWS.members.items() if getattr(law, "frame_kind", None) == kind)
        yield (
            locate("noise"),
            f"{belief.noise.type} is a law of {belief.noise.frame_kind} frames, but these are {kind}; "
            f"assume one of {fitting}",
        )
    if (belief.sensor.cells, belief.sensor.state_axes) != (truth.sensor.cells, truth.sensor.state_axes):
        yield locate("sensor"), "should have the cells and the axes of the true sensor"


def _filter(spec: kinds.FilterSpec, belief: Belief) -> Iterator[tuple[str, str]]:
    sensor = belief.sensor
    on_lattice = isinstance(sensor, LatticeSpec)
    if isinstance(spec, kinds.GridSpec) and not isinstance(sensor, LatticeSpec | ImageSpec):
        yield (
            "type",
            f"grid takes the lattice and image sensors, whose cells are the position, not {sensor.type}",
        )
    if isinstance(spec, kinds.MarginalSpec) and on_lattice:
        yield "type", "marginal_pf takes constant_velocity motion; on a lattice use grid, which is exact"
    if on_lattice and isinstance(getattr(spec, "birth", None), GaussianMixtureSpec):
        yield (
            "birth",
            "gaussian_mixture places births between cells; on a lattice use mixed, brightest or uniform",
        )
    if on_lattice and isinstance(spec, kinds.CellsSpec) and (spec.oversample or 1) > 1:
        yield "oversample", "should be 1 on a lattice, where a target sits on a whole cell"
    window = getattr(spec, "window", None) if isinstance(spec, kinds.WindowedSpec) else None
    if isinstance(window, tuple) and len(window) not in (1, len(sensor.cells or (0, 0))):
        yield "window", f"has {len(window)} sizes; give one, or one for each axis of `cells`"
    if spec.bayesian and belief.p_birth == 0 and belief.p_initial == 0:
        yield (
            "type",
            "assumes p_birth and p_initial 0, so it could never find a target; raise one in `assume`",
        )
