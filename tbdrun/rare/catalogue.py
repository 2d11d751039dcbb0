"""The candidate components of the importance density: families of perturbations, each at a range of strengths.

An alarm of probability pfa, in any of a frame's n cells, takes a total Kullback-Leibler divergence from noise of about

    D = log(n / pfa).

A perturbation can supply that in one strong frame or in many weak ones. So a family has a range of divergences d per
frame, and each member has the duration D / d.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from tbdrun.errors import InputError
from tbdrun.filters.base import ScanFilter
from tbdrun.models.model import Model
from tbdrun.models.noise import Noise
from tbdrun.models.window import Window
from tbdrun.rare.components import ChangeOfMeasure, Component, MotionKernel, Pattern, StateDependentPhase
from tbdrun.rare.noise_probe import DivergenceTable, NoiseProbe
from tbdrun.rare.trials import assumed_model
from tbdrun.rare.white_source import WhiteSource, plain_sensor
from tbdrun.scenario.scenario import Scenario
from tbdrun.simulation.trial import blame

BRIGHT = 1
DARK = -1
_MAX_DIVERGENCE = 70  # of one frame, in nats
_MAX_POSITIONS = 30_000  # a grid is oversampled only up to this size
_NEAR = 0.4  # the proposal's radius in cells, about a prediction that has a spread of its own
_FAR = 1.5  # and about a point estimate


class ComponentFamily(NamedTuple):
    """Components that differ only in the strength of their change of measure, or in that of their terminal spike."""

    pattern: Pattern
    sign: int
    motion: MotionKernel
    oversampled: bool = False  # positions may lie between the centres of cells
    low_variance: bool = False
    random_phase: bool = False
    before_spike: float = 0.0  # if not 0, there is a spike, and before it the amplitude is this times the assumed one
    radius: float = 0.0  # if not 0, there is a state-dependent phase with this radius


def _families(pattern: Pattern, signs: tuple[int, ...], *motions: MotionKernel, **flags: Any) -> list[ComponentFamily]:
    return [ComponentFamily(pattern, sign, motion, **flags) for sign in signs for motion in motions]


_SINGLE, _STATIONARY, _ASSUMED = MotionKernel.SINGLE_FRAME, MotionKernel.STATIONARY, MotionKernel.ASSUMED
_MANOEUVRING, _WALK, _INTERMITTENT = MotionKernel.MANOEUVRING, MotionKernel.RANDOM_WALK, MotionKernel.INTERMITTENT
_DEPENDENT = MotionKernel.STATE_DEPENDENT
# The first pilot stage lists its components in this order, so stored trials depend on it.
_FAMILIES = [
    *_families(Pattern.TARGET_SHIFT, (BRIGHT,), _SINGLE, _ASSUMED, _MANOEUVRING, _WALK, oversampled=True),
    # A probability of death bounds a Bayes filter's predicted odds, so its highest come from a spike on a held track.
    *(ComponentFamily(Pattern.TARGET_SHIFT, BRIGHT, _ASSUMED, True, before_spike=level) for level in (1.0, 1.3, 1.6)),
    *_families(Pattern.TARGET_SHIFT, (BRIGHT, DARK), _SINGLE, _STATIONARY, _WALK),
    *_families(Pattern.TARGET_SHIFT, (DARK,), _ASSUMED, oversampled=True),
    *_families(Pattern.CELL_SHIFT, (BRIGHT, DARK), _SINGLE, _STATIONARY),
    *_families(Pattern.CELL_SHIFT, (BRIGHT,), _ASSUMED, _INTERMITTENT),
    *_families(Pattern.BLOCK_SHIFT, (BRIGHT, DARK), _SINGLE, _STATIONARY),
    *_families(Pattern.FRAME_SHIFT, (BRIGHT, DARK), _SINGLE, _STATIONARY),
    *_families(Pattern.TARGET_SCALING, (BRIGHT,), _SINGLE, _ASSUMED, _WALK, oversampled=True),
    *_families(Pattern.CELL_SCALING, (BRIGHT, DARK), _SINGLE, _STATIONARY),
    *_families(Pattern.CELL_SCALING, (BRIGHT,), _ASSUMED, _INTERMITTENT),
    *_families(Pattern.FRAME_SCALING, (BRIGHT, DARK), _SINGLE, _STATIONARY),
    *_families(Pattern.CFAR_SMALL, (BRIGHT,), _SINGLE, _ASSUMED, _INTERMITTENT),
    *_families(Pattern.CFAR_LARGE, (BRIGHT,), _SINGLE, _ASSUMED, _INTERMITTENT),
    *_families(Pattern.CFAR_SMALL, (BRIGHT,), _INTERMITTENT, low_variance=True),
    *_families(Pattern.CFAR_LARGE, (BRIGHT,), _ASSUMED, _INTERMITTENT, low_variance=True),
    *_families(Pattern.CFAR_TARGET, (BRIGHT,), _SINGLE, _ASSUMED, _INTERMITTENT),
    # These have a state-dependent phase, from birth or after a single frame at a uniform position.
    *_families(Pattern.TARGET_SHIFT, (BRIGHT,), _SINGLE, _DEPENDENT, oversampled=True, radius=_NEAR),
    *_families(Pattern.TARGET_SHIFT, (BRIGHT,), _SINGLE, _DEPENDENT, oversampled=True, radius=_NEAR, before_spike=1.0),
    *_families(Pattern.TARGET_SHIFT, (BRIGHT,), _SINGLE, oversampled=True, radius=_NEAR, before_spike=1.3),
    *_families(Pattern.TARGET_SHIFT, (BRIGHT,), _SINGLE, radius=_FAR),
    *_families(Pattern.CFAR_TARGET, (BRIGHT,), _SINGLE, _DEPENDENT, radius=_NEAR),
    *_families(Pattern.CFAR_MATCHED, (BRIGHT,), _SINGLE, _DEPENDENT, radius=_NEAR),
    *_families(Pattern.CFAR_SMALL, (BRIGHT,), _SINGLE, radius=_NEAR),
    *_families(Pattern.CFAR_LARGE, (BRIGHT,), _SINGLE, radius=_NEAR),
]
_MEAN_SHIFTS = (Pattern.TARGET_SHIFT, Pattern.CELL_SHIFT, Pattern.BLOCK_SHIFT, Pattern.FRAME_SHIFT)
_CFAR_CENTRES = {  # a CFAR pattern takes its strengths from the mean shift at its centre
    Pattern.CFAR_SMALL: Pattern.CELL_SHIFT,
    Pattern.CFAR_LARGE: Pattern.CELL_SHIFT,
    Pattern.CFAR_TARGET: Pattern.TARGET_SHIFT,
    Pattern.CFAR_MATCHED: Pattern.TARGET_SHIFT,
}


class NoLikelihoodRatioError(InputError):
    """The noise has no exact likelihood ratio, so it cannot be importance-sampled. The message is a clause."""


def has_target_like_alarms(scenario: Scenario, label: str) -> bool:
    """Return whether a filter's false alarms are known to resemble the targets that it looks for.

    They do if its score is the posterior odds under the true model of the noise, since a score of t then takes frames
    that are about exp(t) times likelier with a target. In correlated noise the components shape the white source.
    """
    spec = scenario.filters[label]
    truth, belief = scenario.truth(), scenario.belief(label)
    is_matched = (belief.sensor, belief.noise, belief.noise_level) == (truth.sensor, truth.noise, "known")
    is_built_in = not (spec.is_users or truth.noise.plugin or truth.sensor.plugin)
    return spec.bayesian and is_built_in and is_matched and not Model(truth).noise.axis_transforms


def candidate_components(
    scenario: Scenario, label: str, pfa: float, only_targets: bool = False
) -> dict[ComponentFamily, list[Component]]:
    """Return the components, from weak to strong, of each family that has a likelihood ratio in this noise.

    `only_targets` leaves out those that resemble no target.
    """
    with blame("Building the sensor and the noise"):
        model = assumed_model(scenario, label)
        probe = NoiseProbe(WhiteSource(scenario).noise, plain_sensor(model.sensor.parameters))
    total = math.log(math.prod(model.sensor.shape) / pfa)  # D above
    tables = _divergence_tables(probe)
    candidates: dict[ComponentFamily, list[Component]] = {}
    # Such a filter covers every position, and is far slower when it is run a frame at a time.
    is_scan = issubclass(scenario.filters[label].part_class, ScanFilter)
    for family in _families_for(probe.noise):
        if family.radius and (is_scan or scenario.frames == 1 or scenario.filters[label].batch_frames(scenario.frames)):
            continue
        if only_targets and not _resembles_target(family, model):
            continue
        table = tables.get((family.pattern, family.sign))
        if table and not _duplicates_target_shift(family, model):
            members = _by_spike if family.before_spike else _by_strength
            components = members(family, table, model, total, scenario.frames)
            if components and components not in candidates.values():
                candidates[family] = components
    return candidates


def why_no_likelihood_ratio(scenario: Scenario) -> str | None:
    """Return why the scenario's noise cannot be importance-sampled, as a clause, or None if it can."""
    with blame("Building the sensor and the noise"):
        source = WhiteSource(scenario)
        probe = NoiseProbe(source.noise, plain_sensor(scenario.sensor))
    if source.fault:
        return source.fault
    try:
        _divergence_tables(probe)
    except NoLikelihoodRatioError as error:
        return str(error)
    return None


def _families_for(noise: Noise) -> list[ComponentFamily]:
    """Return the families for this noise. Complex frames get random phases, since a filter may ignore the phase."""
    if noise.is_coherent:  # its ratios average over the phase already, and are not those of single cells
        return [one for one in _FAMILIES if not one.low_variance]
    if noise.frame_kind != "complex" or noise.parameters.plugin:
        return _FAMILIES
    targets = [one for one in _FAMILIES if (one.pattern, one.sign) == (Pattern.TARGET_SHIFT, BRIGHT)]
    return [
        *(one._replace(random_phase=one.pattern in (Pattern.CFAR_SMALL, Pattern.CFAR_LARGE)) for one in _FAMILIES),
        *(one._replace(random_phase=True) for one in targets if one.oversampled),
    ]


def _divergence_tables(probe: NoiseProbe) -> dict[tuple[Pattern, int], DivergenceTable]:
    """Return the table of each pattern and sign that has a likelihood ratio. A user's noise model is tested too."""
    is_plugin = bool(probe.noise.parameters.plugin)
    tables = {}
    for pattern, sign in dict.fromkeys((family.pattern, family.sign) for family in _FAMILIES):
        if pattern in _CFAR_CENTRES or (pattern in _MEAN_SHIFTS and sign == DARK and not probe.noise.has_phase):
            continue
        try:
            table = probe.divergence_table(pattern, sign, _MAX_DIVERGENCE)
            strengths = map(table.strength, (0.5, 2, 6)) if table and is_plugin else ()
            is_exact = all(probe.ratio_matches_draws(pattern, strength) for strength in strengths)
        except Exception as error:
            if not is_plugin:
                raise
            if sign == DARK:  # a user's model need not take a negative signal
                continue
            cause = f"the noise model raised {type(error).__name__} ({error}) when given a signal"
            raise NoLikelihoodRatioError(cause) from error
        if not is_exact and sign == BRIGHT:
            raise NoLikelihoodRatioError("the noise model's log_ratio is not the ratio of the densities that it draws")
        if table and is_exact:
            tables[pattern, sign] = table
    if (Pattern.CELL_SHIFT, BRIGHT) not in tables:
        raise NoLikelihoodRatioError("the noise model's log_ratio does not rise with the signal")
    if is_plugin and not probe.is_independent():
        raise NoLikelihoodRatioError(
            "the noise model's cells or frames depend on each other, which its log_ratio ignores"
        )
    for pattern, centre in _CFAR_CENTRES.items():
        if (centre, BRIGHT) in tables and probe.density(pattern, 1.0):
            tables[pattern, BRIGHT] = tables[centre, BRIGHT]
    return tables


def _resembles_target(family: ComponentFamily, model: Model) -> bool:
    """Return whether a family could be taken for a target. One that fluctuates, or is in clutter, may fill one cell."""
    patterns = [Pattern.TARGET_SHIFT]
    if model.noise.echo.shape or model.noise.is_spiky:
        patterns += [Pattern.TARGET_SCALING, Pattern.CELL_SHIFT, Pattern.CELL_SCALING]
    return family.sign == BRIGHT and family.pattern in patterns


def _duplicates_target_shift(family: ComponentFamily, model: Model) -> bool:
    """Return whether the PSF is a single cell, and the family therefore repeats another."""
    psf = Window(model.sensor, None).template(1).values
    if psf.size > 1 or psf.item() < 0:
        return False
    is_cell = family.pattern is Pattern.CELL_SHIFT and family.motion is not _INTERMITTENT
    return is_cell or family.pattern in (Pattern.TARGET_SCALING, Pattern.CFAR_TARGET)


def _by_strength(
    family: ComponentFamily, table: DivergenceTable, model: Model, total: float, frames: int
) -> list[Component]:
    """Return the components of a family without a spike, from weak and long to strong and short. `total` is D."""
    is_single = family.motion is _SINGLE and not family.radius
    if is_single:
        # One step is 0.7 standard deviations of a matched filter's output.
        divergences = (np.arange(1.5, math.sqrt(total) + 2, 0.5) ** 2).tolist()
    elif family.low_variance:
        divergences = (np.arange(2.4, 6.3, 0.35) ** 2 / 2).tolist()
    elif frames > 1:
        count = math.ceil(math.log(min(1.2 * frames, 2000)) / math.log(1.55))
        divergences = (0.6 * total / 1.55 ** np.arange(count + 1)[::-1]).tolist()
    else:
        return []
    levels = {table.strength(divergence): divergence for divergence in divergences}
    if family.pattern is Pattern.TARGET_SHIFT and family.sign == BRIGHT:
        # In spiky clutter, a filter's false alarms have the very amplitude that it assumes.
        nearest = min(levels, key=lambda strength: abs(math.log(strength / model.amplitude)))
        if 0.75 < nearest / model.amplitude < 1.33:
            assumed = float(f"{model.amplitude:.6g}")
            levels = {assumed if strength == nearest else strength: value for strength, value in levels.items()}
    options = (_oversampling(family, model), family.low_variance, family.random_phase)
    durations = {strength: 1 if is_single else round(min(total / d, frames), 1) for strength, d in levels.items()}
    return [_component(family, ChangeOfMeasure(family.pattern, level, *options), durations[level]) for level in levels]


def _by_spike(
    family: ComponentFamily, table: DivergenceTable, model: Model, total: float, frames: int
) -> list[Component]:
    """Return the components of a family that lasts until the filter holds a track, by the strength of the spike."""
    amplitude = float(f"{family.before_spike * model.amplitude:.6g}")
    change = ChangeOfMeasure(family.pattern, amplitude, _oversampling(family, model), random_phase=family.random_phase)
    divergence = float(np.interp(amplitude, table.strengths, table.divergences))
    duration = round(min(math.log(10 * math.prod(model.sensor.shape)) / divergence, frames), 1)
    spikes = [table.strength(root**2) for root in np.arange(1.5, math.sqrt(total) + 0.5, 0.4)]
    return [
        _component(family, change, max(duration, 0.5), change._replace(strength=spike))
        for spike in dict.fromkeys(spikes)
        if spike > amplitude and frames > 1
    ]


def _component(
    family: ComponentFamily, change: ChangeOfMeasure, duration: float, spike: ChangeOfMeasure | None = None
) -> Component:
    if not family.radius:
        return Component(change, family.motion, duration, spike)
    moving_frames = 1 if family.motion is _SINGLE else 0
    # With no spike to wait for, a longer phase is no loss: it passes the threshold on the way.
    frames = duration / 2 if spike else 1.2 * duration
    phase = StateDependentPhase(round(max(frames - moving_frames, 1.2), 1), family.radius)
    return Component(change, family.motion, moving_frames, spike, phase)


def _oversampling(family: ComponentFamily, model: Model) -> int:
    """Return the fewest positions per cell that keep the straddle loss under 3%, as far as the cost allows."""
    sensor = model.sensor
    if not family.oversampled or sensor.whole_cells:
        return 1
    axes = [axis for axis, size in enumerate(sensor.shape) if size > 1]
    cells = np.meshgrid(*(np.arange(-8, 9) if size > 1 else np.zeros(1) for size in sensor.shape), indexing="ij")
    centred = sensor.response(*cells)
    most = 2 if family.random_phase or family.radius or family.motion in (_MANOEUVRING, _WALK) else 3
    positions = _MAX_POSITIONS / 4 if family.motion is _MANOEUVRING else _MAX_POSITIONS  # it costs four times as much
    for count in range(1, most):
        straddling = sensor.response(*(along - (axis in axes) * 0.5 / count for axis, along in enumerate(cells)))
        is_fine = np.sum(centred * straddling) ** 2 > 0.97 * np.sum(centred**2) * np.sum(straddling**2)
        if is_fine or math.prod(sensor.shape) * (count + 1) ** len(axes) > positions:
            return count
    return most
