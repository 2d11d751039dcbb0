"""From a wanted rate to a threshold, its measured rate and a verdict.

The procedure runs no trial itself. It asks for the first so many of a stage, and is sent them, whether they are run
here, run on workers or read from a folder. What it asks next depends on those alone, so it repeats and resumes.
"""

import math
import sys
from collections.abc import Callable

import numpy as np

from tbdrun.metrics.intervals import Z
from tbdrun.rare import checks
from tbdrun.rare.catalogue import catalogue
from tbdrun.rare.curve import Curve, Rate
from tbdrun.rare.decoys import Mixture
from tbdrun.rare.measurement import Measurement, Row
from tbdrun.rare.pilot import Asking, Request, Result, choose_decoys
from tbdrun.rare.trials import Stage, Weighted
from tbdrun.scenario.scenario import Scenario

LEAST_TRIALS = 8000  # about, of all stages
_FIRST_TRIALS = 2000  # that measure the rate; half as many set the threshold
_AMPLE_TRIALS = 4000
_MOST_TRIALS = 60_000
_MOST_FRAMES = 10**7  # which bounds memory
_PATIENCE = 8000  # trials after which a doubt that more trials are unlikely to clear is final
_PLAIN_TRIALS = 1000
_HIGHEST_ROW = 0.01
_FEWEST_IN_A_ROW = 15  # effective trials


def measure(scenario: Scenario, label: str, pfa: float) -> Asking[Measurement]:
    mixture, spent = yield from choose_decoys(catalogue(scenario, label, pfa), pfa)
    most = max(min(_MOST_TRIALS, _MOST_FRAMES // scenario.frames), _FIRST_TRIALS)
    count = _FIRST_TRIALS
    while True:
        requests = [
            Request(Stage("threshold", (mixture,)), count // 2),
            Request(Stage("check", (mixture,)), count),
            Request(Stage("plain", (Mixture((), ()),)), _PLAIN_TRIALS),
        ]
        judgement = Judgement(pfa, *(yield requests))
        later = judgement.trials_to_try(count, most)
        if later is None:
            return judgement.measurement(spent + sum(request.trials for request in requests))
        count = later


def follow(asking: Asking[Result], supply: Callable[[list[Request]], list[Weighted]]) -> Result:
    """Take a procedure to its end."""
    requests = next(asking)
    while True:
        trials = supply(requests)
        try:
            requests = asking.send(trials)
        except StopIteration as end:
            result: Result = end.value
            return result


def in_memory(run: Callable[[Stage, int, int], Weighted]) -> Callable[[list[Request]], list[Weighted]]:
    """A supply that stores nothing. `run` gives the trials of a stage from a start to a stop."""
    held: dict[Stage, Weighted] = {}

    def supply(requests: list[Request]) -> list[Weighted]:
        for stage, trials in requests:
            before = [held[stage]] if stage in held else []
            done = sum(len(part.drawn) for part in before)
            if done < trials:
                held[stage] = Weighted.join([*before, run(stage, done, trials)])
        return [held[stage] for stage, _ in requests]

    return supply


class Judgement:
    def __init__(self, pfa: float, setting: Weighted, checking: Weighted, plain: Weighted) -> None:
        self.pfa = pfa
        self.setting = Curve(setting)
        self.checking = Curve(checking)
        self.both = Curve(Weighted.join([setting, checking]))
        self.plain = Curve(plain)
        self.threshold = self._threshold(pfa)
        self.aimed = self.setting.rate(self.threshold).value
        self.rate = self._rate(self.threshold)
        self.fault = (
            checks.wrong_mean_weight(self.both)
            or checks.disagrees_with_counts(self.both, plain.scores)
            or checks.stray_alarms(self.both, pfa)
        )
        self.doubt = self.fault or checks.too_wide(self.rate) or checks.heavy_tail(self.both, self.threshold)

    def trials_to_try(self, count: int, most: int) -> int | None:
        """None if the answer stands, or more trials would not mend it."""
        # While trials are few, they go on until the two ends are within the factor of each other.
        widest = checks.FACTOR if count < _AMPLE_TRIALS else checks.FACTOR**2
        width = math.log(self.rate.high / self.rate.low) if self.rate.low else math.inf
        growth = (width / math.log(widest)) ** 2
        is_near = self.aimed / checks.FACTOR <= self.rate.value <= self.pfa * checks.FACTOR
        if (growth <= 1 and is_near and not self.doubt) or count >= most:
            return None
        hopeless = self.fault or self.rate.value == 0 or (count * growth > 10 * most and count >= 2 * _PATIENCE)
        if hopeless and count >= _PATIENCE:
            return None
        return min(500 * math.ceil(count * min(max(growth, 1.4), 2) / 500), most)

    def measurement(self, trials: int) -> Measurement:
        rate = self._as_known(self.rate)
        tracks = self._as_known(self.checking.rate(self.threshold, first_of_run=True))
        error = 1 / math.sqrt(max(self.both.rate(self.threshold).effective, 1) * self._share(self.setting))
        low, high = (self._threshold(self.pfa * math.exp(sign * Z * error)) for sign in (1, -1))
        return Measurement(
            row=Row(self.threshold, rate.value, rate.low, rate.high),
            threshold_range=(low, high),
            aimed=self.aimed,
            false_tracks=(tracks.value, tracks.low, tracks.high),
            curve=[] if self.fault else self._rows(),
            trials=trials,
            counted_to=self._counted_to(),
            doubt=self.doubt,
        )

    def _threshold(self, rate: float) -> float:
        """Finite, so that it can be stored."""
        return float(np.clip(self.setting.threshold(rate), -sys.float_info.max, sys.float_info.max))

    def _as_known(self, rate: Rate) -> Rate:
        """Of a rate in doubt, no more is known than plain noise shows."""
        if not self.doubt:
            return rate
        return rate._replace(low=0.0, high=max(rate.high if rate.value else 0, self._counted_bound()))

    def _rate(self, threshold: float) -> Rate:
        """From the checking trials, with an interval that is never narrower than all the trials suggest.

        Trials that miss the heavy weights give too low a rate and too small an error at once.
        """
        rate = self.checking.rate(threshold)
        pooled = self.both.rate(threshold)
        if rate.value == 0:
            return rate
        reach = max(rate.value / rate.low, (pooled.value / pooled.low) ** self._share(self.checking) ** -0.5)
        return rate._replace(low=rate.value / reach, high=min(rate.value * reach, 1.0))

    def _share(self, curve: Curve) -> float:
        return len(curve.scores) / len(self.both.scores)

    def _counted_to(self) -> float:
        """The lowest rate at which the weights were compared with plain noise."""
        highest = np.sort(self.plain.scores.max(axis=1))
        return self.plain.rate(highest[-1 - checks.COUNTED_ALARMS[0]]).value

    def _counted_bound(self) -> float:
        """An upper end for the rate that rests on no weight. Frames of one trial may all agree."""
        alarms = np.any(self.plain.scores > self.threshold, axis=1)
        return min(float(alarms.sum() + 3.7 + Z * math.sqrt(alarms.sum())) / alarms.size, 1.0)

    def _rows(self) -> list[Row]:
        rates = np.outer(10.0 ** np.arange(-10, 0), [1, 2, 5]).ravel()
        rates = rates[(rates > 1.01 * self.pfa) & (rates <= _HIGHEST_ROW)]
        rows = []
        for threshold in sorted({self._threshold(rate) for rate in rates} - {self.threshold}):
            rate = self._rate(threshold)
            # Where the wanted rate is in doubt, a row has to pass the same tests by itself.
            doubt = self.doubt and (checks.too_wide(rate) or checks.heavy_tail(self.both, threshold))
            if rate.effective >= _FEWEST_IN_A_ROW and not doubt:
                rows.append(Row(threshold, rate.value, rate.low, rate.high))
        return rows
