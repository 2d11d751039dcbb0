"""The false-alarm rate against the threshold, from weighted trials."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from tbdrun.arrays import Array
from tbdrun.metrics.lives import beginnings
from tbdrun.rare.trials import Weighted


class Rate(NamedTuple):
    """With its 95% interval. `effective` is the number of equal trials that would give the same error."""

    value: float
    low: float
    high: float
    effective: float


class Curve:
    def __init__(self, trials: Weighted) -> None:
        self.scores = np.fmax(trials.scores, -np.inf)  # a frame without a score is never an alarm
        self.weights = np.exp(-trials.log_ratios.astype(np.float64))

    def terms(self, threshold: float, first_of_run: bool = False) -> Array:
        """Each trial's own estimate of the rate of alarms, or of the rate at which runs of them begin."""
        alarms = self.scores > threshold
        return np.asarray(np.mean(self.weights * (beginnings(alarms) if first_of_run else alarms), axis=1))

    def rate(self, threshold: float, first_of_run: bool = False) -> Rate:
        """Student's interval for the log of the rate, since the terms are skewed and the rate is above 0."""
        terms = self.terms(threshold, first_of_run)
        value = float(terms.mean())
        if value == 0:
            return Rate(0.0, 0.0, 1.0, 0.0)
        shares = terms / terms.sum()
        effective = float(1 / np.sum(shares**2))
        error = math.sqrt(max(1 / effective - 1 / terms.size, 0))
        # The variance rests on fewer trials than the mean does: Satterthwaite's count of them.
        freedom = max(1 / effective**2 / np.sum(shares**4), 2)
        reach = math.exp(stdtrit(freedom, 0.975) * error)
        return Rate(value, value / reach, min(value * reach, 1.0), effective)

    def threshold(self, rate: float) -> float:
        """The lowest score that is passed at no more than this rate."""
        scores, rates = self._falling
        return float(scores[min(int(np.searchsorted(rates, rate, side="right")), scores.size - 1)])

    @cached_property
    def _falling(self) -> tuple[Array, Array]:
        """The scores, highest first, and the rate of those up to each."""
        order = np.argsort(-self.scores, axis=None, kind="stable")
        return self.scores.ravel()[order], np.cumsum(self.weights.ravel()[order]) / order.size
