"""The procedures that set a threshold for a rate in the steady state, and that measure that rate at any threshold.

A filter starts each trial afresh, so one with a long memory has fewer false alarms in a short trial than in service.
Long runs of noise show the steady state. They are lengthened until the filter has settled in them, and counted.
A rate too low to count is importance-sampled in the second half of trials that are long enough for it to level off.
"""

import math
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import Array
from tbdrun.metrics.steady_state import ExceedanceCurve, alarm_rate, burn_in, differs_from_the_end, has_settled
from tbdrun.metrics.thresholds import FEWEST_ALARMS, Calibration
from tbdrun.planning.aims import SECONDS_PER_HOUR, Aim
from tbdrun.rare.measurement import PfaResult
from tbdrun.scenario.scenario import Scenario
from tbdrun.simulation.experiment import Procedure, Request
from tbdrun.simulation.long_runs import LongRuns
from tbdrun.store.manifest import Series, SteadyState

FEWEST_RUNS = 8  # on which it is judged whether a filter has settled
_LENGTHENING = 4
_LONGEST = 16  # times the first length
_MOST_FRAMES = 30_000_000  # in all runs together, which bounds memory
_MOST_MEASURED = 2_000_000  # the same, where no threshold is set
_ENOUGH_TRACKS = 80  # separate false alarms, which give a rate to about 25%
_MOST_GROWTH = 16  # in the number of runs, to reach as many
_MERGING_PFA = 0.1  # above which false tracks overlap or merge
_SHORTEST_SAMPLED = 16  # frames of an importance-sampled trial


class FoundThreshold(NamedTuple):
    """A threshold for an aim, with its 95% interval and the reason to doubt it, if any."""

    calibration: Calibration
    interval: tuple[float, float]
    doubt: str | None = None
    sampled: PfaResult | None = None


class Settling(NamedTuple):
    """The first runs of the shortest length in which a filter has settled, or else of the longest that was tried."""

    runs: LongRuns
    scores: Array  # (FEWEST_RUNS, frames)
    has_settled: bool
    batch: int | None = None

    def is_steady_within(self, frames: int) -> bool:
        """Return whether the bulk of the scores has reached the steady state in the second half of so many frames."""
        is_longer = frames >= self.runs.frames or bool(self.batch)
        return self.has_settled and (is_longer or not differs_from_the_end(self.scores, slice(frames // 2, frames)))

    @property
    def doubt(self) -> str:
        """The clause that says that the filter has no steady state."""
        return f"its scores had not settled after {self.runs.frames:,} frames of noise"


def first_length(frames: int) -> int:
    """Return the length of the first long runs, for trials of this many frames."""
    return max(min(8 * frames, 2048), frames, 128)


def settling(scenario: Scenario, label: str, name: str, affordable: float = math.inf) -> Procedure[Settling]:
    """Lengthen the runs until the filter has settled in them, or until they would hold over `affordable` frames."""
    runs = LongRuns(label, name, first_length(scenario.frames))
    if batch := scenario.filters[label].batch_frames(scenario.frames):  # each batch begins afresh
        runs = LongRuns(label, name, 4 * batch * math.ceil(runs.frames / (4 * batch)))
        (found,) = yield [Request(runs, FEWEST_RUNS)]
        return Settling(runs, found["score"], True, batch)
    longest = min(_LONGEST * runs.frames, min(affordable, _MOST_FRAMES) / FEWEST_RUNS)
    while True:
        (found,) = yield [Request(runs, FEWEST_RUNS)]
        is_settled = has_settled(found["score"])
        if is_settled or _LENGTHENING * runs.frames > longest:
            return Settling(runs, found["score"], is_settled)
        runs = LongRuns(label, name, _LENGTHENING * runs.frames)


def counted_threshold(
    scenario: Scenario, label: str, aim: Aim, trials: int, may_grow: bool, horizon: int, affordable: float = math.inf
) -> Procedure[FoundThreshold]:
    """Set a threshold by counting alarms in as many frames as `trials` hold, or in more if they come in few bursts.

    A filter that never settles gets the threshold for that mean rate over `horizon` frames from its start.
    """
    settled = yield from settling(scenario, label, "threshold", affordable)
    runs = settled.runs if settled.has_settled else LongRuns(label, "threshold", horizon)
    first = burn_in(runs.frames) if settled.has_settled else 0
    frames = min(trials * scenario.frames, max(_MOST_FRAMES, FEWEST_ALARMS / aim.per_frame))
    count = max(math.ceil(frames / (runs.frames - first)), FEWEST_RUNS)
    most = max(min(_MOST_GROWTH * count, _MOST_FRAMES // runs.frames), count) if may_grow else count
    while True:
        (found,) = yield [Request(runs, count)]
        scores = np.fmax(found["score"], -np.inf)
        curve = ExceedanceCurve.of(scores, np.ones(scores.shape), first, aim.counts_tracks)
        threshold = curve.threshold(aim.per_frame)
        rate = alarm_rate(scores, threshold, first, aim.counts_tracks)
        tracks = round(alarm_rate(scores, threshold, first, counts_tracks=True).value * scores[:, first:].size)
        is_tied = rate.value < aim.per_frame / 2  # and more runs would not help
        if tracks >= _ENOUGH_TRACKS or count >= most or is_tied:
            break
        count = min(math.ceil(count * min(1.3 * _ENOUGH_TRACKS / max(tracks, 1), 4)), most)
    doubt = None
    if not settled.has_settled:
        doubt = f"{settled.doubt}, so its threshold holds only as a mean over {horizon:,} frames from its start"
    elif aim.counts_tracks and alarm_rate(scores, threshold, first).value > 2 * _MERGING_PFA:
        doubt = "its false tracks last so long that they merge, and are undercounted"
    elif tracks < FEWEST_ALARMS / 2 and not is_tied:
        doubt = f"its threshold rests on only {tracks} separate false alarm{'s' * (tracks != 1)}"
    low, high = np.nan_to_num([curve.threshold(rate.high), curve.threshold(rate.low)]).tolist()
    return FoundThreshold(Calibration(threshold, rate.value), (low, high), doubt)


def sampled_length(scenario: Scenario, settled: Settling) -> int:
    """Return the shortest importance-sampled trial in whose second half the bulk of the scores is steady."""
    if settled.batch:
        return settled.batch * math.ceil(scenario.frames / settled.batch)
    frames = max(scenario.frames, _SHORTEST_SAMPLED)
    while settled.has_settled and not settled.is_steady_within(frames):
        frames *= 2
    return frames


def sampled_threshold(
    scenario: Scenario, label: str, aim: Aim, effort: int, is_broad: bool
) -> Procedure[FoundThreshold]:
    """Set a threshold by importance sampling. For a steady-state aim, trials are lengthened until the rate is level."""
    from tbdrun.rare.experiment import as_experiments  # slow to import
    from tbdrun.rare.procedure import estimate_threshold

    def estimate(frames: int, is_steady: bool) -> Procedure[PfaResult]:
        longer = scenario.model_copy(update={"frames": frames})
        procedure = estimate_threshold(longer, label, aim.per_frame, is_steady, aim.counts_tracks, is_broad, effort)
        return as_experiments(procedure, label, frames if frames != scenario.frames else None)

    doubt = None
    settled = (yield from settling(scenario, label, "threshold")) if aim.is_steady else None
    if settled and settled.has_settled:
        frames = sampled_length(scenario, settled)
        longest = 4 * frames
        while (found := (yield from estimate(frames, True))).is_rising and frames < longest:
            frames *= 2
        if found.is_rising:
            doubt = f"its rate was still rising {frames:,} frames after its start"
    else:
        found = yield from estimate(scenario.frames, False)
        if settled:
            doubt = f"{settled.doubt}, so its threshold holds only as a mean over {scenario.frames:,} frames"
    # Below the rates that can be counted, one trial's weight can leave as wide a gap as a tie does.
    is_tied = found.achieved_high(aim.is_steady, aim.counts_tracks) < aim.per_frame and not found.doubt
    rate = found.aimed if is_tied and found.aimed < aim.per_frame / 2 else aim.per_frame
    return FoundThreshold(Calibration(found.row.threshold, rate), found.threshold_range, doubt, found)


def steady_rates(scenario: Scenario, label: str, series: Series, trials: int) -> Procedure[SteadyState]:
    """Measure the steady-state rates at a series' threshold, in about as many frames as `trials` hold."""
    frames = min(trials * scenario.frames, _MOST_MEASURED)
    settled = yield from settling(scenario, label, "check", math.inf if series.is_steady else 4 * frames)
    if not settled.has_settled:
        return SteadyState(why_unknown=settled.doubt)
    if sampled := series.importance_sampled:
        is_level = series.is_steady or (scenario.frames >= 4 and settled.is_steady_within(scenario.frames))
        if sampled.is_rising or not is_level:
            return SteadyState(why_unknown="its rate was still rising at the end of a trial")
        pfa, tracks = sampled.late_pfa, sampled.late_false_tracks
    else:
        first = burn_in(settled.runs.frames)
        count = max(math.ceil(frames / (settled.runs.frames - first)), FEWEST_RUNS)
        (found,) = yield [Request(settled.runs, count)]
        pfa, tracks = (alarm_rate(found["score"], series.level, first, counts) for counts in (False, True))
    if pfa is None or tracks is None or (series.is_multi_track and pfa[0] > _MERGING_PFA):
        return SteadyState(pfa=pfa)  # only the strongest track is seen, which hides those that overlap it
    value, low, high = (rate * SECONDS_PER_HOUR / scenario.period for rate in tracks)
    return SteadyState(pfa=pfa, false_tracks_per_hour=(value, low, high))
