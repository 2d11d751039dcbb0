"""Keeping a folder's thresholds, gates and steady-state rates in step with the latest command."""

import math
import sys
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from tbdrun.errors import InputError
from tbdrun.filters import fixed_threshold
from tbdrun.metrics.thresholds import FEWEST_ALARMS, calibrate, threshold_ranges, trials_for
from tbdrun.planning.aims import Aim
from tbdrun.planning.outlook import Work
from tbdrun.planning.plan import Plan, Point
from tbdrun.rare.measurement import LEAST_TRIALS
from tbdrun.results.advice import TRY_TUNING
from tbdrun.resume.fingerprints import noise_key
from tbdrun.simulation.experiment import Procedure
from tbdrun.simulation.world import Kind
from tbdrun.store.manifest import PointRecord, Series
from tbdrun.store.names import has_broad_pilot
from tbdrun.store.spans import Spans, first, size
from tbdrun.store.store import Store
from tbdrun.studies.dispatch import Dispatcher
from tbdrun.studies.experiments import NotStoredError, supplied
from tbdrun.studies.gaps import Goal, grouped
from tbdrun.studies.steady_state import FoundThreshold, counted_threshold, sampled_threshold, steady_rates

_FEWEST_FOR_STEADY = 16  # noise-only trials, below which the long runs would cost far more than the study
_EXCESS_SCORE = 2.0  # over the highest predicted log odds, from which a Bayes filter is held back


def set_fixed(record: PointRecord, point: Point) -> None:
    """Take the gates, and the thresholds that need no trials. Any other is outdated until it is calibrated."""
    record.gate = point.scenario.gate
    record.gospa_cutoff = point.scenario.gospa_cutoff
    for label in point.scenario.filters:
        series = record.series.get(label)
        if series and label in point.aims:
            series.outdated = (series.pfa, series.is_steady, series.tracks_per_hour) != point.aims[label]
        elif series:
            _set(series, fixed_threshold(point.scenario, label), None)


class Calibrator:
    """The one way to get each filter's threshold for its aim, and its steady-state rates there.

    Trials are run for the dispatcher's points. The folder's other points are renewed as far as stored trials allow.
    """

    def __init__(self, plan: Plan, store: Store, dispatcher: Dispatcher) -> None:
        self.plan = plan
        self.store = store
        self.dispatcher = dispatcher
        self._found: dict[tuple[Any, ...], Any] = {}  # points that share a noise key share these

    def foresee(self, points: dict[int, Point], measures: bool = True) -> None:
        """Tell the progress report of the experiments that will set the thresholds and measure the steady rates."""
        outlook = self.dispatcher.outlook
        for index, point in points.items():
            sampled = self.plan.sampled_rates(point)
            trials = self.plan.noise_trials_at(point)
            for label in point.labels:
                key = self._series(index, label).noise_key
                aim = point.aims.get(label)
                if aim and (label in sampled or aim.is_steady) and (key, "threshold") not in self._found:
                    work = (
                        Work((label,), "weighted", LEAST_TRIALS)
                        if label in sampled
                        else Work((label,), "steady", trials)
                    )
                    outlook.foresee((key, "threshold"), [work], is_least=True)
                if (
                    measures
                    and trials >= _FEWEST_FOR_STEADY
                    and label not in sampled
                    and (key, "rates") not in self._found
                ):
                    outlook.foresee((key, "rates"), [Work((label,), "steady", trials * 4 // 3)])

    def set_thresholds(self, points: dict[int, Point], others: dict[int, Point], later: list[Goal]) -> None:
        """Set the thresholds of the points, and renew the outdated ones of the others. `later` goals are forecast."""
        goals = [
            Goal(index, Kind.CALIBRATION, (label,), self.plan.calibration_trials(point, label))
            for index, point in points.items()
            for label in self.plan.counted_rates(point)
            if not point.aims[label].is_steady
        ]
        self.dispatcher.fill(self.store, grouped(goals), later)
        for index, point in points.items():
            counted = self.plan.counted_rates(point)
            self._from_trials(index, point, [label for label in counted if not point.aims[label].is_steady])
            for label in point.rates:
                if label not in counted or point.aims[label].is_steady:
                    self._from_experiments(index, point, label, is_sampled=label not in counted)
        is_sampled = any(map(self.plan.sampled_rates, points.values()))
        for index, point in others.items():
            self._from_trials(
                index, point, [one for one in self._outdated(index, point) if not point.aims[one].is_steady]
            )
            for label in self._outdated(index, point):
                if (is_sampled and not point.background) or point.aims[label].is_steady:
                    with suppress(NotStoredError, InputError):
                        self._from_experiments(index, point, label, is_sampled and not point.background)

    def measure_steady_rates(self, points: dict[int, Point]) -> None:
        """Give each filter that has noise-only trials at a point its steady-state rates there."""
        for index, point in points.items():
            for label in point.scenario.filters.keys() & self.store.manifest.points[index].series.keys():
                series = self._series(index, label)
                trials = size(self.store.held(index, Kind.NOISE, label))
                if trials >= _FEWEST_FOR_STEADY and not series.outdated:
                    procedure = partial(steady_rates, point.scenario, label, series, trials)
                    inputs = (series.threshold, series.is_steady, series.importance_sampled is None, trials)
                    with suppress(NotStoredError):
                        series.steady = self._result(index, label, "rates", inputs, procedure)

    def _series(self, index: int, label: str) -> Series:
        return self.store.manifest.points[index].series[label]

    def _outdated(self, index: int, point: Point) -> list[str]:
        series = self.store.manifest.points[index].series
        held = [label for label in point.aims if self.store.held(index, Kind.TARGET, label)]
        return [label for label in held if label in series and series[label].outdated]

    def _result(
        self, index: int, label: str, name: str, inputs: tuple[Any, ...], procedure: Callable[[], Procedure[Any]]
    ) -> Any:
        """Return the result of a procedure, which is run once for each noise key and `inputs`."""
        manifest = self.store.manifest
        series = self._series(index, label)
        key = series.noise_key

        def key_at(snr_db: float) -> str:
            world, own = (manifest.fingerprints[one] for one in (manifest.points[index].world, series.fingerprint))
            return noise_key(world, own, snr_db)

        results = self._found.setdefault((key, name), {})
        if inputs not in results:
            results[inputs] = supplied(self.dispatcher, index, key, procedure(), (key, name), key_at)
        return results[inputs]

    def _from_trials(self, index: int, point: Point, labels: list[str]) -> None:
        """Set thresholds for a mean rate over a trial from the calibration trials, where there are enough."""
        record = self.store.manifest.points[index]
        groups: dict[Spans, list[str]] = defaultdict(list)
        for label in labels:
            trials = self.store.held(index, Kind.CALIBRATION, label)
            if point.efforts:  # a search must see the same thresholds when it is resumed
                trials = first(trials, self.plan.calibration_trials(point, label))
            if size(trials) >= trials_for(point.aims[label].per_frame, record.frames, FEWEST_ALARMS):
                groups[trials].append(label)
        for trials, group in groups.items():
            blocks = self.store.blocks(index, Kind.CALIBRATION, group, trials)
            frames = size(trials) * record.frames
            found = calibrate(blocks, frames, [point.aims[label].per_frame for label in group])
            intervals = threshold_ranges(blocks, frames, [one.threshold for one in found])
            for label, calibration, interval in zip(group, found, intervals, strict=True):
                take_threshold(record, point, label, FoundThreshold(calibration, interval))

    def _from_experiments(self, index: int, point: Point, label: str, is_sampled: bool) -> None:
        aim = point.aims[label]
        inputs: tuple[Any, ...]
        if is_sampled:
            inputs = (aim, point.calibration(label))
            # A folder that holds a broad pilot goes on from it, so that its thresholds stay and no trial is lost.
            is_broad = has_broad_pilot(self.store.folder, label, self._series(index, label).noise_key)
            procedure = partial(sampled_threshold, point.scenario, label, *inputs, is_broad)
        else:
            horizon = point.horizon or point.scenario.frames
            inputs = (aim, self.plan.calibration_trials(point, label), self.plan.noise_trials is None, horizon)
            procedure = partial(counted_threshold, point.scenario, label, *inputs)
        found = self._result(index, label, "threshold", inputs, procedure)
        take_threshold(self.store.manifest.points[index], point, label, found)


def take_threshold(record: PointRecord, point: Point, label: str, found: FoundThreshold) -> None:
    """Give a series a threshold that was found for its aim, with the warnings that belong to it."""
    series = record.series[label]
    aim = point.aims[label]
    _set(series, found.calibration.threshold, aim)
    series.threshold_range = found.interval
    series.importance_sampled = sampled = found.sampled
    series.doubt = found.doubt
    if found.calibration.rate < 0.8 * aim.per_frame:
        nearest = found.calibration.rate / aim.per_frame * (aim.tracks_per_hour or aim.per_frame)
        series.notes["pfa"] = (
            f"{label} cannot reach {aim} at {record.snr_db:g} dB, because many of its scores are equal. The nearest "
            f"rate below, {nearest:.2g}, is used.{TRY_TUNING}"
        )
    if sampled and point.scenario.filters[label].is_users and not sampled.doubt and aim.per_frame < sampled.counted_to:
        series.notes["decoys"] = (
            f"{label}: counts confirm its importance-sampled rates down to about {sampled.counted_to:.1g}. Below that "
            "they hold if its false alarms resemble a component of the importance density: bright or dark targets, "
            "cells and frames. A second, rarer way to an alarm would go unseen."
        )
    if advice := _why_ill_suited(point, label, aim, series.level):
        series.notes["settings"] = f"{label}: its settings do not suit {aim}: {advice}.{TRY_TUNING}"


def _why_ill_suited(point: Point, label: str, aim: Aim, threshold: float) -> str | None:
    """Return why a Bayes filter cannot reach a low rate well, as a clause, or None.

    Its predicted log odds of existence never pass log((1 - p_death) / p_death), so what a threshold asks beyond that
    has to come from one frame.
    """
    p_death = point.scenario.belief(label).p_death
    if not (point.scenario.filters[label].bayesian and 0 < p_death < 1 and aim.per_frame <= 1e-3):
        return None
    if threshold < math.log((1 - p_death) / p_death) + _EXCESS_SCORE:
        return None
    return f"assume.p_death of {p_death:g} keeps it from gathering enough evidence over frames, which may cost some dB"


def _set(series: Series, level: float, aim: Aim | None) -> None:
    threshold = min(level, sys.float_info.max) if level > -math.inf else None
    if threshold != series.threshold:
        series.steady = series.limit_pfa = None
    series.threshold = threshold
    series.pfa, series.is_steady, series.tracks_per_hour = aim or (None, False, None)
    series.threshold_range = series.importance_sampled = series.doubt = None
    series.outdated = False
    for topic in ("pfa", "decoys", "settings"):
        series.notes.pop(topic, None)
