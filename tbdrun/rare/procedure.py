"""The steps from a wanted false-alarm probability to a threshold, an estimate of its pfa, and diagnostics.

1. Pilot runs choose the importance density, which then stays fixed.
2. The stage "threshold" sets the threshold.
3. The stage "check" estimates its pfa from independent trials, so that the choice of threshold adds no bias.
4. The stage "plain" is direct Monte Carlo in noise alone, for the diagnostics.
5. The stages of steps 2 and 3 grow until the estimate is precise and passes the diagnostics, or more would not help.

Where a filter's false alarms are known to resemble targets, a shorter attempt comes first. Its pilot runs screen those
components alone, and its later stages start smaller. The pilot is made at the nearest multiple of 3 dB, so that
neighbouring SNRs share it, and yet a threshold does not depend on which others were asked for.

A steady-state rate is that of the second half of a trial. It is taken to have levelled off there unless the second
quarter has under a third of it.
"""

import math
import sys

import numpy as np

from tbdrun.metrics.intervals import Z
from tbdrun.rare import diagnostics
from tbdrun.rare.catalogue import candidate_components, has_target_like_alarms
from tbdrun.rare.components import ImportanceDensity
from tbdrun.rare.curve import PfaCurve, PfaEstimate
from tbdrun.rare.measurement import PfaPoint, PfaResult
from tbdrun.rare.pilot import BROAD, NARROW, PilotResult, Procedure, TrialRequest, choose_density
from tbdrun.rare.trials import Stage, WeightedScores
from tbdrun.scenario.scenario import Scenario, follows_snr
from tbdrun.simulation.experiment import translated

_FIRST_TRIALS = 2000  # that estimate the pfa; half as many set the threshold
_AMPLE_TRIALS = 4000  # from which a wider interval is accepted
_MAX_TRIALS = 60_000
_MAX_FRAMES = 10**7  # which bounds memory
_PATIENCE = 8000  # trials after which a failure that more trials are unlikely to clear is final
_DIRECT_TRIALS = 1000  # of direct Monte Carlo
_PILOT_SPACING_DB = 3.0
_MAX_CURVE_PFA = 0.01
_MIN_CURVE_ESS = 15
_WHOLE = slice(0, None)  # of a trial's frames


def estimate_threshold(
    scenario: Scenario,
    label: str,
    pfa: float,
    is_steady: bool = False,
    counts_tracks: bool = False,
    is_broad: bool = False,
    effort: int = 1,
) -> Procedure[PfaResult]:
    """Return the procedure that finds a filter's threshold for a rate of alarms or of false tracks, and estimates it.

    If a steady-state rate turns out to be still rising, the procedure ends at once, and says so in its result.
    `is_broad` skips the shorter attempt, and `effort` multiplies the fewest trials that set the threshold.
    """
    most = max(min(_MAX_TRIALS, _MAX_FRAMES // scenario.frames), _FIRST_TRIALS)

    def from_pilot(pilot: PilotResult, count: int, direct_trials: int) -> Procedure[PfaResult]:
        while True:
            requests = [
                TrialRequest(Stage("threshold", (pilot.density,)), max(count, min(effort * _FIRST_TRIALS, most)) // 2),
                TrialRequest(Stage("check", (pilot.density,)), count),
                TrialRequest(Stage("plain", (ImportanceDensity((), ()),)), direct_trials),
            ]
            late = steady_window(scenario, label)
            assessment = ThresholdAssessment(pfa, is_steady, counts_tracks, late, *(yield requests))
            next_count = assessment.next_sample_size(count, most)
            if next_count is None or (is_steady and assessment.is_rising()):
                return assessment.result(pilot.trials + sum(request.trials for request in requests))
            count = next_count

    if not is_broad and has_target_like_alarms(scenario, label):
        pilot = yield from _narrow_pilot(scenario, label, pfa)
        found = yield from from_pilot(pilot, _FIRST_TRIALS // 2, _DIRECT_TRIALS // 3)
        if not found.doubt or (is_steady and found.is_rising):
            return found
    pilot = yield from choose_density(candidate_components(scenario, label, pfa), pfa, BROAD)
    return (yield from from_pilot(pilot, _FIRST_TRIALS, _DIRECT_TRIALS))


def _narrow_pilot(scenario: Scenario, label: str, pfa: float) -> Procedure[PilotResult]:
    """Return a density of components that resemble targets, chosen at an SNR that this point's neighbours share."""
    snr_db = None
    if follows_snr(scenario, label):
        snr_db = _PILOT_SPACING_DB * round(scenario.snr_db / _PILOT_SPACING_DB)
        scenario = scenario.model_copy(update={"snr_db": snr_db})
    pilot = choose_density(candidate_components(scenario, label, pfa, only_targets=True), pfa, NARROW)
    return translated(pilot, lambda request: request._replace(snr_db=snr_db), lambda trials: trials)


def steady_window(scenario: Scenario, label: str) -> slice:
    """Return the frames of a trial that stand for the steady state. Those of a batch filter all do."""
    return slice(0 if scenario.filters[label].batch_frames(scenario.frames) else scenario.frames // 2, None)


class ThresholdAssessment:
    """The threshold, the estimate of its pfa and the diagnostics, from the trials so far of the last three stages."""

    def __init__(self, pfa: float, is_steady: bool, counts_tracks: bool, late: slice, *stages: WeightedScores) -> None:
        """`stages` are those that set the threshold, that check it, and of direct Monte Carlo."""
        setting, checking, direct = stages
        self.pfa = pfa
        self.setting = PfaCurve(setting)
        self.checking = PfaCurve(checking)
        self.pooled = PfaCurve(WeightedScores.join([setting, checking]))
        self.direct = PfaCurve(direct)
        self.late = late
        aimed = (self.late if is_steady else _WHOLE, counts_tracks)
        self.aimed_setting = self.setting.over(*aimed)
        self.aimed_pooled = self.pooled.over(*aimed)
        self.threshold = _finite_threshold(self.aimed_setting, pfa)
        self.in_sample_pfa = self.aimed_setting.estimate(self.threshold).value
        self.estimate = self._estimate(self.threshold, *aimed)
        # A systematic failure discredits the whole curve, and more trials are unlikely to clear it.
        self.systematic_failure = (
            diagnostics.wrong_mean_weight(self.pooled)
            or diagnostics.disagrees_with_counts(self.pooled, direct.scores)
            or diagnostics.unexplained_alarms(self.pooled, pfa)
        )
        self.failure = self.systematic_failure or _imprecision(self.estimate, self.aimed_pooled, self.threshold)

    def is_rising(self) -> bool:
        """Return whether the rate in the second quarter of a trial is clearly under a third of the second half's."""
        if self.late.start < 2:
            return False
        early = self.pooled.over(slice(self.late.start // 2, self.late.start)).estimate(self.threshold)
        late = self.pooled.over(self.late).estimate(self.threshold)
        return 3 * early.value < late.value and (early.value == 0 or early.high < late.value)

    def next_sample_size(self, count: int, most: int) -> int | None:
        """Return how many check trials to go on to from `count`, or None if the result stands or cannot be mended."""
        # While trials are few, they go on until the interval's ends are within the tolerance of each other.
        widest = diagnostics.TOLERANCE if count < _AMPLE_TRIALS else diagnostics.TOLERANCE**2
        width = math.log(self.estimate.high / self.estimate.low) if self.estimate.low else math.inf
        growth = (width / math.log(widest)) ** 2
        is_near = self.in_sample_pfa / diagnostics.TOLERANCE <= self.estimate.value <= self.pfa * diagnostics.TOLERANCE
        if (growth <= 1 and is_near and not self.failure) or count >= most:
            return None
        is_too_costly = count * growth > 10 * most and count >= 2 * _PATIENCE
        if (self.systematic_failure or self.estimate.value == 0 or is_too_costly) and count >= _PATIENCE:
            return None
        return min(500 * math.ceil(count * min(max(growth, 1.4), 2) / 500), most)

    def result(self, trials: int) -> PfaResult:
        """Return the result to store, given the number of trials in all stages."""
        estimate = self._reported(self._estimate(self.threshold))
        tracks = self._reported(self.checking.over(_WHOLE, counts_tracks=True).estimate(self.threshold))
        late, late_tracks = (self._reported(self._estimate(self.threshold, self.late, each)) for each in (False, True))
        error = 1 / math.sqrt(max(self.aimed_pooled.estimate(self.threshold).ess, 1) * self._fraction(self.setting))
        low, high = (_finite_threshold(self.aimed_setting, self.pfa * math.exp(sign * Z * error)) for sign in (1, -1))
        return PfaResult(
            row=PfaPoint(self.threshold, estimate.value, estimate.low, estimate.high),
            threshold_range=(low, high),
            aimed=self.in_sample_pfa,
            false_tracks=(tracks.value, tracks.low, tracks.high),
            curve=[] if self.systematic_failure else self._curve_points(),
            trials=trials,
            counted_to=self._lowest_counted_pfa(),
            doubt=self.failure,
            late_pfa=late[:3],
            late_false_tracks=late_tracks[:3],
            is_rising=self.is_rising(),
        )

    def _estimate(self, threshold: float, window: slice = _WHOLE, counts_tracks: bool = False) -> PfaEstimate:
        """Return the check trials' estimate, with an interval that is never narrower than the pooled trials suggest.

        A sample that misses the large weights gives too low an estimate and too small an error at once.
        """
        estimate = self.checking.over(window, counts_tracks).estimate(threshold)
        pooled = self.pooled.over(window, counts_tracks).estimate(threshold)
        if estimate.value == 0:
            return estimate
        pooled_factor = (pooled.value / pooled.low) ** self._fraction(self.checking) ** -0.5
        factor = max(estimate.value / estimate.low, pooled_factor)
        return estimate._replace(low=estimate.value / factor, high=min(estimate.value * factor, 1.0))

    def _reported(self, estimate: PfaEstimate) -> PfaEstimate:
        """Return the estimate. If a diagnostic failed, its interval widens to what direct counts alone can show."""
        if not self.failure:
            return estimate
        return estimate._replace(low=0.0, high=max(estimate.high if estimate.value else 0, self._counted_bound()))

    def _fraction(self, curve: PfaCurve) -> float:
        """Return the fraction of the pooled trials that a curve has."""
        return len(curve.scores) / len(self.pooled.scores)

    def _lowest_counted_pfa(self) -> float:
        """Return the lowest pfa at which the estimate was compared with direct counts."""
        highest = np.sort(self.direct.scores.max(axis=1))
        return self.direct.estimate(highest[-1 - diagnostics.COUNTED_ALARMS[0]]).value

    def _counted_bound(self) -> float:
        """Return an upper bound on the pfa from direct counts. It counts trials, as their frames are dependent."""
        alarms = np.any(self.direct.scores > self.threshold, axis=1)
        return min(float(alarms.sum() + 3.7 + Z * math.sqrt(alarms.sum())) / alarms.size, 1.0)

    def _curve_points(self) -> list[PfaPoint]:
        """Return the reliable estimates at round values of pfa above the wanted one."""
        rates = np.outer(10.0 ** np.arange(-10, 0), [1, 2, 5]).ravel()
        rates = rates[(rates > 1.01 * self.pfa) & (rates <= _MAX_CURVE_PFA)]
        points = []
        thresholds = {_finite_threshold(self.setting, rate) for rate in rates}
        for threshold in sorted(level for level in thresholds if level < self.threshold):
            estimate = self._estimate(threshold)
            # Where the wanted pfa is unreliable, a point has to pass the same diagnostics by itself.
            is_unreliable = self.failure and _imprecision(estimate, self.pooled, threshold)
            if estimate.ess >= _MIN_CURVE_ESS and not is_unreliable:
                points.append(PfaPoint(threshold, estimate.value, estimate.low, estimate.high))
        return points


def _finite_threshold(curve: PfaCurve, rate: float) -> float:
    """Return the threshold for a rate, made finite so that it can be stored."""
    return float(np.clip(curve.threshold(rate), -sys.float_info.max, sys.float_info.max))


def _imprecision(estimate: PfaEstimate, curve: PfaCurve, threshold: float) -> str | None:
    return diagnostics.wide_interval(estimate) or diagnostics.heavy_tail(curve, threshold)
