"""What a study has to run: its points, and how many trials of each kind."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

from tbdrun.errors import InputError
from tbdrun.metrics.thresholds import FEWEST_ALARMS, USUAL_ALARMS, trials_for
from tbdrun.parameters import limits
from tbdrun.parameters.spelling import normal_word
from tbdrun.planning.aims import Aim, aims_of
from tbdrun.planning.pfa_method import ALWAYS_COUNTED, METHODS, MethodChooser
from tbdrun.rare.measurement import LOWEST_PFA
from tbdrun.scenario.overrides import expand
from tbdrun.scenario.reader import load_scenario
from tbdrun.scenario.scenario import Scenario
from tbdrun.simulation.world import Background

_MOST_SEARCH_TRIALS = 50_000  # by default
_FEWEST_NOISE_TRIALS = 100  # by default
_TOP_OF_THE_ROC = 0.02  # beside importance sampling, direct trials have to reach only this rate


class Effort(NamedTuple):
    """The trials that one filter gets at a point."""

    trials: int
    calibration: int = 1  # times the usual number of trials that set its threshold


@dataclass(frozen=True)
class Point:
    """A point of a sweep, which has one SNR and one value of each varied key."""

    scenario: Scenario
    varied: dict[str, Any] = field(default_factory=dict)
    background: Background | None = None
    horizon: int | None = None  # the frames of a recording, in whose steady state the thresholds are to hold
    efforts: Mapping[str, Effort] | None = None  # under `--snr auto`, the only filters that run here

    @property
    def labels(self) -> tuple[str, ...]:
        """The filters that run at this point."""
        return tuple(label for label in self.scenario.filters if self.efforts is None or label in self.efforts)

    @cached_property
    def aims(self) -> dict[str, Aim]:
        """The aim of each filter whose threshold is set from noise alone."""
        aims = aims_of(self.scenario)
        return {label: aim._replace(is_steady=True) for label, aim in aims.items()} if self.horizon else aims

    @property
    def rates(self) -> dict[str, float]:
        """The rate per frame of those aims, for the filters that run here."""
        return {label: aim.per_frame for label, aim in self.aims.items() if label in self.labels}

    @property
    def digest(self) -> str | None:
        """The digest of the point's recorded noise, or None if its noise is simulated."""
        return self.background.digest if self.background else None

    def calibration(self, label: str) -> int:
        """Return how many times the usual number of trials set a filter's threshold here."""
        return self.efforts[label].calibration if self.efforts and label in self.efforts else 1

    def at(self, snr_db: float) -> "Point":
        """Return this point at another SNR."""
        return replace(self, scenario=self.scenario.model_copy(update={"snr_db": snr_db}))


@dataclass(frozen=True)
class Plan:
    """A validated request for a study: its points, its numbers of trials and how its thresholds are set."""

    scenario: Scenario
    points: list[Point]
    noise_trials: int | None = None
    precision: float | None = None
    pd_levels: Sequence[float] = (0.5, 0.9)
    pfa_method: str = "auto"
    snr_precision: float | None = None  # in dB; if given, the SNRs are searched for, from those of the points
    first_snrs: Mapping[str, float] = field(default_factory=dict)  # by label, in place of those of the points
    most_trials: int = _MOST_SEARCH_TRIALS  # at one point of that search
    has_limit: bool = False

    def __post_init__(self) -> None:
        if self.noise_trials is not None and not 0 <= self.noise_trials <= limits.TRIALS:
            raise InputError(f"--noise-trials: should be from 0 to {limits.TRIALS:,}, not {self.noise_trials}.")
        if self.precision is not None and not 0 < self.precision < 0.5:
            raise InputError(f"--precision: should be between 0 and 0.5, not {self.precision}.")
        if self.snr_precision is not None and not 0.01 <= self.snr_precision <= 3:
            raise InputError(f"--snr-precision: should be from 0.01 to 3 dB, not {self.snr_precision}.")
        if self.snr_precision and self.precision:
            raise InputError("--precision: is that of Pd at a given SNR. With --snr auto, give --snr-precision.")
        if not all(0 < level < 1 for level in self.pd_levels):
            raise InputError("--pd: each level should be between 0 and 1.")
        if self.pfa_method not in METHODS:
            raise InputError(f"--pfa-method: should be auto, direct or importance, not {self.pfa_method!r:.60}.")
        if self.noise_trials == 0 and any(map(self.sampled_rates, self.points)):
            raise InputError("--noise-trials: a threshold for a pfa needs noise-only trials; leave it out.")
        for point in self.points:
            if self.counted_rates(point):
                self._check_noise_trials(point)

    @cached_property
    def _chooser(self) -> MethodChooser:
        return MethodChooser(self.pfa_method, self.noise_trials)

    def sampled_rates(self, point: Point) -> dict[str, float]:
        """Return the point's false-alarm rates that importance sampling measures, by filter."""
        is_sampled = self._chooser.is_importance_sampled
        return {label: pfa for label, pfa in point.rates.items() if is_sampled(pfa, point.scenario, point.background)}

    def counted_rates(self, point: Point) -> dict[str, float]:
        """Return the point's false-alarm rates that direct Monte Carlo measures, by filter."""
        sampled = self.sampled_rates(point)
        return {label: pfa for label, pfa in point.rates.items() if label not in sampled}

    def _check_noise_trials(self, point: Point) -> None:
        pfa = min(self.counted_rates(point).values())
        frames = point.scenario.frames
        fewest, usual = (trials_for(pfa, frames, alarms) for alarms in (FEWEST_ALARMS, USUAL_ALARMS))
        if fewest <= self.noise_trials_at(point) <= limits.TRIALS:
            return
        if fewest > limits.TRIALS:
            remedy = f"That is over the limit of {limits.TRIALS:,}; ask for a higher pfa, or raise `frames`"
        elif usual > limits.TRIALS:
            remedy = f"Give --noise-trials from {fewest} to the limit of {limits.TRIALS:,}, or ask for a higher pfa"
        else:
            remedy = "Raise --noise-trials, leave it out, or ask for a higher pfa"
        if self.pfa_method == "direct" and LOWEST_PFA <= pfa < ALWAYS_COUNTED and not point.background:
            remedy += ". --pfa-method importance needs far fewer"
        raise InputError(
            f"A pfa of {pfa:g} needs at least {fewest} noise-only trials of {frames} frames, and {usual} are "
            f"advised. {remedy}."
        )

    def noise_trials_at(self, point: Point) -> int:
        """Return how many noise-only trials measure pfa. As many others set the directly counted thresholds."""
        if self.noise_trials is not None or not point.rates:
            return self.noise_trials or 0
        pfa = min(self.counted_rates(point).values(), default=_TOP_OF_THE_ROC)
        return max(trials_for(pfa, point.scenario.frames, USUAL_ALARMS), _FEWEST_NOISE_TRIALS)

    def calibration_trials(self, point: Point, label: str) -> int:
        """Return how many noise-only trials set a filter's directly counted threshold."""
        trials = self.noise_trials_at(point)
        frames = point.scenario.frames
        batch = point.scenario.filters[label].batch_frames(frames)
        if batch and self.noise_trials is None and label in point.rates:  # its alarms last a whole batch
            trials = max(trials, trials_for(point.rates[label], math.ceil(frames / batch), 2 * FEWEST_ALARMS))
        return trials * point.calibration(label)

    @property
    def varied_keys(self) -> list[str]:
        return list(self.points[0].varied)


def make_points(
    scenario: Scenario,
    snrs: Sequence[float] | None = None,
    vary: Mapping[str, Sequence[Any]] | None = None,
    backgrounds: dict[str, Background] | None = None,
) -> list[Point]:
    """Return a point for each combination of SNR and varied values, checked as a scenario of its own.

    `backgrounds` caches recordings between calls.
    """
    varied = _varied(scenario, vary or {})
    if "snr_db" in varied:
        if snrs is not None:
            raise InputError("--vary snr_db: the SNRs are given twice; keep --snr.")
        snrs = [load_scenario(scenario, {"snr_db": value}).snr_db for value in varied.pop("snr_db")]
    snrs = [scenario.snr_db] if snrs is None else list(dict.fromkeys(map(float, snrs)))
    count = len(snrs) * math.prod(map(len, varied.values()))
    if not 0 < count <= limits.SWEEP_POINTS:
        raise InputError(f"The sweep has {count:,} points; it should have from 1 to {limits.SWEEP_POINTS:,}.")
    for snr in snrs:
        if not limits.LOWEST_SNR_DB <= snr <= limits.HIGHEST_SNR_DB:
            raise InputError(
                f"--snr: should be from {limits.LOWEST_SNR_DB} to {limits.HIGHEST_SNR_DB} dB, not {snr:g}."
            )

    if "assume.max_speed" in varied:  # the target's limit defaults to it, and must not vary with the belief
        speeds = [scenario.truth_of(target).max_speed for target in scenario.target_sections]
        paths = [".".join(map(str, path)) for path in scenario.target_locations]
        scenario = load_scenario(
            scenario, {f"{path}.max_speed": speed for path, speed in zip(paths, speeds, strict=True)}
        )
    points: dict[str, Point] = {}
    backgrounds = {} if backgrounds is None else backgrounds
    for values in product(*varied.values()):
        settings = dict(zip(varied, values, strict=True))
        variant = load_scenario(scenario, settings) if settings else scenario
        data = variant.to_dict()
        if list(variant.filters) != list(scenario.filters):
            raise InputError("--vary: may change a filter's keys, but not which filters there are.")
        settings = {key: _as_read(data, key, value) for key, value in settings.items()}
        variant, background = _with_cells(variant, backgrounds)
        for snr in snrs:
            point = Point(variant, settings, background).at(snr)
            points.setdefault(json.dumps([snr, settings]), point)
    return list(points.values())


def _varied(scenario: Scenario, vary: Mapping[str, Sequence[Any]]) -> dict[str, Sequence[Any]]:
    varied: dict[str, Sequence[Any]] = {}
    for key, values in vary.items():
        name = key.strip() if "*" in key else ".".join(expand(scenario.to_dict(), key)[0])
        if normal_word(name) in ("trials", "name", "python_path"):
            raise InputError(f"--vary {key}: this key does not change a trial, so there is nothing to vary.")
        if name in varied or isinstance(values, str) or not isinstance(values, Iterable):
            raise InputError(f"--vary {key}: should be given once, with a list of values.")
        varied[name] = [value.item() if hasattr(value, "item") else value for value in values]
    return varied


def _as_read(data: dict[str, Any], key: str, given: Any) -> Any:
    """Return the value as the scenario understood it, so that 1e3 and 1000 are one point."""
    value: Any = data
    for name in expand(data, key)[0]:
        if isinstance(value, list):
            value = dict(zip(map(str, range(len(value))), value, strict=True))
        if not isinstance(value, dict) or name not in value:
            return given
        value = value[name]
    return value


def _with_cells(scenario: Scenario, backgrounds: dict[str, Background]) -> tuple[Scenario, Background | None]:
    """Return the scenario with its frame size known, and its recorded background if it has one."""
    if scenario.noise.recording_path is None:
        if scenario.sensor.cells is None:
            raise InputError("sensor.cells: is required to simulate frames; add it, as in --set sensor.cells=[64,64].")
        return scenario, None
    from tbdrun.simulation.backgrounds import load_background  # the readers are slow to import

    key = scenario.model_dump_json(include={"noise", "recording", "frames", "sensor"})
    if key not in backgrounds:
        backgrounds[key] = load_background(scenario)
    return load_scenario(scenario, {"sensor.cells": list(backgrounds[key].cells)}), backgrounds[key]
