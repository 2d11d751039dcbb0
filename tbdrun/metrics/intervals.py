"""95% intervals that treat the trial as the sample, since the frames of one trial are correlated."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from tbdrun.arrays import Array

Z = 1.959963984540054
Interval = tuple[Array, Array, Array]  # the value, low and high; NaN where there is none


class Ratio:
    """sum(a) / sum(b) over trials, for any number of quantities side by side. Only running sums are kept."""

    def __init__(self) -> None:
        self._sums: Any = np.zeros(8)

    def add(self, a: Array, b: Array) -> None:
        """The first axis counts trials."""
        a, b = np.broadcast_arrays(np.asarray(a, np.float64), np.asarray(b, np.float64))
        terms = (a, b, a * a, a * b, b * b, b > 0, a > 0, a < b)
        self._sums = self._sums + np.stack([term.sum(axis=0) for term in terms], axis=-1)

    @property
    def value(self) -> Array:
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.asarray(self._sums[..., 0] / self._sums[..., 1])

    @property
    def count(self) -> Array:
        return np.asarray(self._sums[..., 1])

    def mean(self, low: float = -np.inf, high: float = np.inf) -> Interval:
        """Student's interval, cut to the possible range."""
        reach = self._student() * np.sqrt(self._variance())
        return self.value, np.clip(self.value - reach, low, high), np.clip(self.value + reach, low, high)

    def root(self) -> Interval:
        """For a mean of squares. They are skewed, so the upper end is taken on a log scale, which is wider."""
        value, low, high = self.mean(low=0)
        with np.errstate(invalid="ignore", divide="ignore"):
            high = np.where(value > 0, value * np.exp(np.minimum(high / value - 1, 20)), high)
        return np.sqrt(value), np.sqrt(low), np.sqrt(high)

    def share(self) -> Interval:
        """Wilson's interval at the effective sample size, which lies between the trials and the frames."""
        _, b, _, _, bb, _, some, not_all = np.moveaxis(self._sums, -1, 0)
        p = self.value
        with np.errstate(invalid="ignore", divide="ignore"):
            worst = bb / b  # the design effect if all the frames of a trial always agree
            seen = self._variance() * (self._student() / Z) ** 2 / (p * (1 - p) / b)
            seen = np.where(np.isfinite(seen), np.clip(seen, 1, worst), worst)
            # Few trials with an event say little of how events bunch, and none say nothing: lean to the worst.
            doubt = 1 / (1 + np.minimum(some, not_all)) ** 2
            n = b / (doubt * worst + (1 - doubt) * seen)
            centre = (p + Z**2 / (2 * n)) / (1 + Z**2 / n)
            reach = Z * np.sqrt(p * (1 - p) / n + Z**2 / (4 * n**2)) / (1 + Z**2 / n)
        return p, np.clip(centre - reach, 0, p), np.clip(centre + reach, p, 1)

    def _variance(self) -> Array:
        _, b, aa, ab, bb, trials, _, _ = np.moveaxis(self._sums, -1, 0)
        p = self.value
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.asarray(np.maximum(aa - 2 * p * ab + p * p * bb, 0) / b**2 * trials / (trials - 1))

    def _student(self) -> Array:
        counts, places = np.unique(self._sums[..., 5], return_inverse=True)
        return np.asarray(stdtrit(counts - 1, 0.975)[places].reshape(self._sums.shape[:-1]))


def columns(name: str, interval: Interval) -> dict[str, Array]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), interval, strict=True))
