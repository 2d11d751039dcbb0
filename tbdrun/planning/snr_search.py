"""`--snr auto`: finding the SNR for each Pd to a stated precision, with trials only where they tell.

For each filter and level, a few trials at whole decibels first bracket the crossing. Then nearly all the trials go to
one SNR beside it, the anchor, and a few to a flank on each side, which give the slope (`metrics.crossing`). The anchor
moves if the crossing turns out to lie too far from it.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tbdrun.metrics.crossing import NEAREST_FLANK, AnchoredCrossing, anchored_crossing, crossing
from tbdrun.metrics.intervals import Interval
from tbdrun.parameters import limits
from tbdrun.planning.plan import Effort, Plan, Point

_FIRST_FRAMES = 40  # at a new point
_FIRST_TRIALS = (4, 16)  # the fewest and the most that hold them
_STEPS = (2, 4, 8, 16, 32)  # in dB, outward from the points so far
_WIDEST_BRACKET = 2  # dB
_FARTHEST_FLANK = 2.75  # dB from the anchor
_FLANK_SHARE = 1 / 8  # of the anchor's trials
_LEAST_GROWTH, _MOST_GROWTH = 1.15, 2.0  # of the anchor's trials in one round
_MOST_CALIBRATION = 16  # times the usual noise-only trials
_MOST_ROUNDS = 36  # of refinement


class MeasuredPd(NamedTuple):
    """A filter's Pd at one point."""

    pd: Interval
    overall: Interval  # with the threshold's error


Measured = dict[str, MeasuredPd]  # by label


def search_points(plan: Plan) -> Generator[list[Point], list[Measured], None]:
    """Yield all the points so far, each with the trials of its filters, until no filter's search wants more."""
    searches = [{label: _Search(plan, start, label) for label in start.scenario.filters} for start in plan.points]
    while True:
        points = []
        for start, by_label in zip(plan.points, searches, strict=True):
            for snr_db in sorted({snr_db for search in by_label.values() for snr_db in search.efforts}):
                efforts = {label: one.efforts[snr_db] for label, one in by_label.items() if snr_db in one.efforts}
                points.append((by_label, replace(start.at(snr_db), efforts=efforts)))
        answers = yield [point for _, point in points]
        for (by_label, point), measured in zip(points, answers, strict=True):
            for label, pd in measured.items():
                by_label[label].measured[point.scenario.snr_db] = pd
        if not any([search.advance() for by_label in searches for search in by_label.values()]):  # noqa: C419
            return


class _Search:
    """The search of one filter, which holds the `efforts` that it wants and what was `measured`, by SNR."""

    def __init__(self, plan: Plan, start: Point, label: str) -> None:
        assert plan.snr_precision
        self.levels: Sequence[float] = plan.pd_levels
        self.precision = plan.snr_precision
        self.most = plan.most_trials
        is_sampled = label in plan.sampled_rates(start)
        self.may_calibrate = is_sampled or (plan.noise_trials is None and label in start.rates)
        self.threshold_share = 0.75 if is_sampled else 0.6  # of the precision; importance-sampled trials cost more
        self.spacing = 2.0 ** min(math.floor(math.log2(1.25 * self.precision)), 0)  # of the possible anchors, in dB
        self.first = Effort(min(int(np.clip(_FIRST_FRAMES // start.scenario.frames, *_FIRST_TRIALS)), self.most))
        self.efforts = {plan.first_snrs.get(label, start.scenario.snr_db): self.first}
        self.measured: dict[float, MeasuredPd] = {}
        self.rounds = 0

    def advance(self) -> bool:
        """Ask for the next trials, and return whether there are any."""
        before = dict(self.efforts)
        snrs = np.array(sorted(self.measured))
        pd, overall = (Interval(*np.transpose(ends)) for ends in zip(*map(self.measured.get, snrs), strict=True))
        if np.isnan(pd.value).any():  # no frame held a target
            self._want(snrs[0], Effort(min(4 * self.efforts[snrs[0]].trials, 1024, self.most)))
            return self.efforts != before
        self._bracket(snrs, pd.value)
        if self.efforts == before and self.rounds < _MOST_ROUNDS:
            self.rounds += 1
            trials = np.array([before[snr_db].trials for snr_db in snrs])
            for level in self.levels:
                if found := anchored_crossing(snrs, trials, pd, overall, level):
                    self._refine(found, snrs)
                elif not math.isnan(rough := crossing(snrs, pd.value, level)):  # too noisy to have a slope
                    around = round(rough) + np.array([-1.0, 0.0, 1.0])
                    fewest = min(before.get(snr_db, self.first).trials for snr_db in around)
                    for snr_db in around:
                        self._want(snr_db, Effort(min(2 * fewest, self.most)))
        return self.efforts != before

    def _want(self, snr_db: float, effort: Effort) -> None:
        if limits.LOWEST_SNR_DB <= snr_db <= limits.HIGHEST_SNR_DB:
            self.efforts[float(snr_db)] = Effort(*map(max, effort, self.efforts.get(snr_db, effort)))

    def _bracket(self, snrs: np.ndarray, pd: np.ndarray) -> None:
        """Step outward until each level lies between two points, and then close in on it."""
        start = next(iter(self.efforts))
        reaches = np.cumsum(_STEPS)
        for level in self.levels:
            rough = crossing(snrs, pd, level)
            if math.isnan(rough):
                sign, end = (1, snrs[-1]) if pd[-1] < level else (-1, snrs[0])
                further = reaches[reaches > sign * (end - start)]
                for reach in further[:1]:
                    self._want(start + sign * reach, self.first)
                continue
            above = max(int(np.searchsorted(snrs, rough)), 1)
            low, high = snrs[above - 1 : above + 1]
            if high - low > _WIDEST_BRACKET:
                margin = max((high - low) // 4, 1)
                self._want(round(float(np.clip(rough, low + margin, high - margin))), self.first)

    def _refine(self, found: AnchoredCrossing, snrs: np.ndarray) -> None:
        """Add what narrows the interval most: trials at the anchor, a nearer anchor, or noise-only trials."""
        snr_db, low, high = found.overall
        if max(snr_db - low, high - snr_db) <= self.precision:
            return
        anchor = float(snrs[found.anchor])
        effort = self.efforts[anchor]
        width = max(snr_db - found.snr_db.low, found.snr_db.high - snr_db)
        of_trials = math.sqrt(max(width**2 - found.from_slope**2, 1e-12))
        of_threshold = math.sqrt(max(max(snr_db - low, high - snr_db) ** 2 - width**2, 0))
        calibration = effort.calibration
        wanted = self.threshold_share * self.precision
        if self.may_calibrate and of_threshold > wanted + 0.1 * self.precision and of_trials < 2 * self.precision:
            calibration = min(calibration * math.ceil((of_threshold / wanted) ** 2), _MOST_CALIBRATION)
            of_threshold *= math.sqrt(effort.calibration / calibration)
        allowed = math.sqrt(max(0.95 * self.precision**2 - of_threshold**2, self.precision**2 / 4))
        growth = (of_trials / allowed) ** 2
        is_far = abs(snr_db - anchor) > max(1.6 * self.spacing, of_trials / 2)
        if growth <= 1 and not is_far and found.from_slope > self.precision / 4:
            growth = _LEAST_GROWTH
        if growth < _MOST_GROWTH**2:  # the forecast is noisy, and trials beyond the need are lost
            growth = 1 if is_far else min(growth, max(math.sqrt(growth), _LEAST_GROWTH))
        trials = min(math.ceil(effort.trials * np.clip(growth, 1, _MOST_GROWTH)), self.most)
        anchor = round(snr_db / self.spacing) * self.spacing if is_far else anchor
        held = self.efforts.get(anchor, Effort(0))
        if trials <= held.trials and calibration <= held.calibration and of_trials > self.precision / 2:
            trials = min(math.ceil(_LEAST_GROWTH * held.trials), self.most)  # so that an unfinished search goes on
        self._want(anchor, Effort(trials, calibration))
        for sign in (-1, 1):
            distances = sign * (snrs - anchor)
            usable = distances[(distances >= NEAREST_FLANK) & (distances <= _FARTHEST_FLANK)]
            flank = anchor + sign * usable.min() if usable.size else sign * math.ceil(sign * anchor + NEAREST_FLANK)
            self._want(flank, Effort(max(math.ceil(_FLANK_SHARE * trials), self.first.trials)))
