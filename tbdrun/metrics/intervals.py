"""95% intervals that treat the trial as the sample, since the frames of one trial are correlated."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from tbdrun.arrays import Array

Z = 1.959963984540054


class Interval(NamedTuple):
    """Each is NaN where there is none."""

    value: Any
    low: Any
    high: Any


class _Sums(NamedTuple):
    """Over trials. The last three count those with any b, with any a, and with a below b."""

    a: Any
    b: Any
    aa: Any
    ab: Any
    bb: Any
    trials: Any
    some: Any
    not_all: Any


class Ratio:
    """sum(a) / sum(b) over trials, for any number of quantities side by side. Only running sums are kept."""

    def __init__(self) -> None:
        self._sums = _Sums(*np.zeros(len(_Sums._fields)))

    def add(self, a: Array, b: Array) -> None:
        """The first axis counts trials."""
        a, b = np.broadcast_arrays(np.asarray(a, np.float64), np.asarray(b, np.float64))
        self._take(_Sums(*(term.sum(axis=0) for term in (a, b, a * a, a * b, b * b, b > 0, a > 0, a < b))))

    def add_one_each(self, a: Array, counted: Array) -> None:
        """`add`, more cheaply, where b is 0 or 1, and `a` is 0 with it."""
        total = a.sum(axis=0)
        count = counted.sum(axis=0, dtype=np.int32)
        some = (a > 0).sum(axis=0, dtype=np.int32)
        not_all = (counted & (a < 1)).sum(axis=0, dtype=np.int32)
        self._take(_Sums(total, count, np.einsum("i...,i...->...", a, a), total, count, count, some, not_all))

    def add_to_all(self, a: Array) -> None:
        """The same where b is 1, for a mean that is no share."""
        total = a.sum(axis=0)
        count = np.full(total.shape, len(a))
        self._take(_Sums(total, count, np.einsum("i...,i...->...", a, a), total, count, count, count, count))

    def _take(self, more: _Sums) -> None:
        self._sums = _Sums(
            *(np.add(held, added, dtype=np.float64) for held, added in zip(self._sums, more, strict=True))
        )

    @property
    def value(self) -> Array:
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.asarray(self._sums.a / self._sums.b)

    @property
    def count(self) -> Array:
        return np.asarray(self._sums.b)

    def mean(self, low: float = -np.inf, high: float = np.inf) -> Interval:
        """Student's interval, cut to the possible range."""
        reach = self._student() * np.sqrt(self._variance())
        return Interval(self.value, np.clip(self.value - reach, low, high), np.clip(self.value + reach, low, high))

    def root(self) -> Interval:
        """For a mean of squares. They are skewed, so the upper end is taken on a log scale, which is wider."""
        value, low, high = self.mean(low=0)
        with np.errstate(invalid="ignore", divide="ignore"):
            high = np.where(value > 0, value * np.exp(np.minimum(high / value - 1, 20)), high)
        return Interval(np.sqrt(value), np.sqrt(low), np.sqrt(high))

    def share(self) -> Interval:
        """Wilson's interval at the effective sample size, which lies between the trials and the frames."""
        sums = self._sums
        b = sums.b
        p = self.value
        with np.errstate(invalid="ignore", divide="ignore"):
            worst = sums.bb / b  # the design effect if all the frames of a trial always agree
            seen = self._variance() * (self._student() / Z) ** 2 / (p * (1 - p) / b)
            seen = np.where(np.isfinite(seen), np.clip(seen, 1, worst), worst)
            # Few trials with an event say little of how events bunch, and none say nothing: lean to the worst.
            doubt = 1 / (1 + np.minimum(sums.some, sums.not_all)) ** 2
            n = b / (doubt * worst + (1 - doubt) * seen)
            centre = (p + Z**2 / (2 * n)) / (1 + Z**2 / n)
            reach = Z * np.sqrt(p * (1 - p) / n + Z**2 / (4 * n**2)) / (1 + Z**2 / n)
        return Interval(p, np.clip(centre - reach, 0, p), np.clip(centre + reach, p, 1))

    def rate(self) -> Interval:
        """For events of which a frame may hold several: `share` while they are few, and then `mean`."""
        with np.errstate(invalid="ignore"):
            return Interval(*np.where(self.value <= 0.5, self.share(), self.mean(low=0)))

    def _variance(self) -> Array:
        sums = self._sums
        p = self.value
        with np.errstate(invalid="ignore", divide="ignore"):
            squares = np.maximum(sums.aa - 2 * p * sums.ab + p * p * sums.bb, 0)
            return np.asarray(squares / sums.b**2 * sums.trials / (sums.trials - 1))

    def _student(self) -> Array:
        counts, places = np.unique(self._sums.trials, return_inverse=True)
        return np.asarray(stdtrit(counts - 1, 0.975)[places].reshape(np.shape(self._sums.trials)))


def columns(name: str, interval: Interval) -> dict[str, Array]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), interval, strict=True))
