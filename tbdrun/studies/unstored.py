"""Thresholds from trials that are not stored. Of those that are counted, only the highest scores are held."""

import time
from collections.abc import Iterator
from contextlib import closing
from typing import NamedTuple

from tbdrun.arrays import SCORE
from tbdrun.errors import RunError
from tbdrun.metrics.block import Block
from tbdrun.metrics.thresholds import Calibration, calibrate
from tbdrun.rare.measurement import Measurement
from tbdrun.scenario.scenario import Scenario
from tbdrun.simulation.trial import Batch, Trials
from tbdrun.simulation.world import Kind
from tbdrun.studies.forecast import Forecast, announce_weighted
from tbdrun.studies.plan import Plan
from tbdrun.studies.progress import Progress
from tbdrun.studies.thresholds import caveat_of

_MOST_ROWS = 60_000
_SECONDS = 0.5  # of a batch


class Thresholds(NamedTuple):
    """By label."""

    levels: dict[str, float]
    doubts: dict[str, str]  # why a rate is unreliable
    notes: list[str]


def set_thresholds(plan: Plan, trials: Trials, progress: Progress) -> Thresholds:
    """For the rates of the plan's one point."""
    (point,) = plan.points
    found = Thresholds({}, {}, [])
    caveat = "of simulated noise; real frames may give more false alarms."
    if rates := plan.counted_rates(point):
        count = plan.noise_trials_at(point)
        calibrations = _calibrated(trials, rates, count, progress)
        found.levels.update(zip(rates, (one.threshold for one in calibrations), strict=True))
        found.notes.append(f"The thresholds of {', '.join(rates)} come from {count:,} trials {caveat}")
    for label, pfa in plan.weighed_rates(point).items():
        weighed = _weighed(point.scenario, label, pfa, progress)
        row = weighed.row
        found.levels[label] = row.threshold
        if weighed.doubt:
            found.doubts[label] = weighed.doubt
            found.notes.append(f"Warning: {label}'s threshold for a pfa of {pfa:g} is unreliable: {weighed.doubt}.")
        else:
            found.notes.append(
                f"The threshold of {label} has a pfa of {row.pfa:.2g} [{row.pfa_low:.2g}, {row.pfa_high:.2g}] in "
                f"{weighed.trials:,} weighted trials {caveat}"
            )
            if point.scenario.filters[label].plugin and pfa < weighed.counted_to:
                found.notes.append(caveat_of(label, weighed))
    return found


def _weighed(scenario: Scenario, label: str, pfa: float, progress: Progress) -> Measurement:
    from tbdrun.rare.procedure import LEAST_TRIALS, follow, in_memory, measure  # slow to import
    from tbdrun.rare.trials import Stage, Weighted, WeightedTrials

    trials = WeightedTrials(scenario, label)

    def run(stage: Stage, start: int, stop: int) -> Weighted:
        progress.expect(stop - start)
        began = time.perf_counter()
        parts = []
        for trial in range(start, stop):
            parts.append(trials.run(stage, trial, trial + 1))
            progress.advance(1)
        if stage.name == "scout-2":  # the first stage may include compiling
            announce_weighted(progress, LEAST_TRIALS * (time.perf_counter() - began) / len(parts))
        return Weighted.join(parts)

    with closing(progress):
        return follow(measure(scenario, label, pfa), in_memory(run))


def _calibrated(trials: Trials, rates: dict[str, float], count: int, progress: Progress) -> list[Calibration]:
    frames = trials.scenario.frames
    forecast = Forecast(progress, None)

    def blocks(_: list[str]) -> Iterator[Block]:
        rest = Batch(0, Kind.CALIBRATION, 0, count, tuple(rates))
        size = 1
        while rest.start < count:
            outcome = trials.run(rest._replace(stop=min(rest.start + size, count)))
            if outcome.failure:
                raise RunError(outcome.failure)
            progress.advance(outcome.batch.stop - rest.start)
            rest = rest._replace(start=outcome.batch.stop)
            forecast.learn(outcome)
            forecast.announce([(rest, frames)], [], workers=1)
            size = max(int(min(size * _SECONDS / outcome.seconds, _MOST_ROWS / (frames * len(rates)))), 1)
            yield {"score": outcome.estimates[:, :, SCORE]}

    with closing(progress):
        progress.expect(count)
        return calibrate(blocks, count * frames, list(rates.values()))
