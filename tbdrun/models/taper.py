"""An axis of the frame that is the discrete Fourier transform of weighted samples.

With N weights w(n) and a transform of length M, a target at a distance of d cells gives the response, and the noise of
two cells that are d apart has the correlation,

    Σ w(n) exp(-2πj n d / M) / Σ w(n)        and        Σ w(n)² exp(-2πj n d / M) / Σ w(n)².

The weights are symmetric, so each is a real function times exp(j θ d), with the phase step θ = -π (N - 1) / M.
"""

import math
import warnings
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from tbdrun.arrays import Array

TaperName = Literal["rectangular", "hann", "hamming", "blackman", "taylor", "chebyshev"]
DEFAULT_SIDELOBE_DB = {"taylor": 30.0, "chebyshev": 60.0}
_POINTS_PER_CELL = 128  # of the tabulated response, which is then within 3e-5


class WeightedTransform:
    """The noise of one axis: a transform of this `length` of white noise times `weights`, cut to `cells`."""

    def __init__(self, weights: Array, length: int, cells: int, phase_step: float) -> None:
        self.weights = weights / np.linalg.norm(weights)
        self.length = length
        self.cells = cells
        self.phase_step = phase_step

    @classmethod
    def of_correlation(cls, correlation: float, cells: int, wraps: bool) -> "WeightedTransform":
        """Return the axis on which cells that are d apart correlate by `correlation` to the power d²."""
        reach = math.ceil(math.sqrt(-12 / math.log(abs(correlation))))
        length = cells if wraps else cells + reach
        lags = np.arange(-reach, reach + 1)
        spectrum = np.fft.ifft(np.bincount(lags % length, correlation ** np.square(lags), length)).real
        return cls(np.sqrt(np.maximum(spectrum, 0)), length, cells, math.pi * (correlation < 0))

    def correlation(self, lags: Array) -> Array:
        """Return the correlation of the noise at whole `lags`, without the phase step, in their shape."""
        with_phase = np.fft.fft(self.weights**2, self.length)[lags % self.length]
        return np.asarray((with_phase * np.exp(-1j * self.phase_step * lags)).real)

    @property
    def is_white(self) -> bool:
        """Whether the cells are independent, as they are for equal weights and no padding."""
        return self.weights.size == self.length and bool(np.ptp(self.weights) < 1e-9)


class Taper(WeightedTransform):
    """A tapered axis, which gives a target's response too."""

    def __init__(self, weights: Array, cells: int) -> None:
        super().__init__(weights, cells, cells, -math.pi * (weights.size - 1) / cells)

    @property
    def oversampling(self) -> float:
        """The number of cells for each bin of the unpadded transform."""
        return self.cells / len(self.weights)

    @property
    def loss_db(self) -> float:
        """The processing loss: how much higher the peak SNR would be with equal weights."""
        return 10 * math.log10(self.weights.size / self.weights.sum() ** 2)

    def response(self, distances: Array) -> Array:
        """Return the response at these distances in cells, without the phase step, in their shape."""
        points = np.abs(np.nan_to_num(distances)) % (2 * self.cells) * _POINTS_PER_CELL
        below = points.astype(np.intp)
        first = self._table[below]
        return np.asarray(first + (points - below) * (self._table[below + 1] - first))

    @cached_property
    def _table(self) -> Array:
        """The response over its whole period, which is twice the axis because of its sign."""
        points = np.arange(2 * self.cells * _POINTS_PER_CELL + 2)
        with_phase = np.fft.fft(self.weights, self.cells * _POINTS_PER_CELL).take(points, mode="wrap")
        response = with_phase * np.exp(-1j * self.phase_step / _POINTS_PER_CELL * points)
        return np.asarray(response.real / self.weights.sum())


@lru_cache(16)
def taper_of(name: TaperName, cells: int, samples: int, sidelobe_db: float | None) -> Taper:
    """Return an axis of `cells` from this many `samples`, weighted by one of SciPy's symmetric windows."""
    from scipy.signal import windows  # slow to import

    level = abs(sidelobe_db or DEFAULT_SIDELOBE_DB.get(name, 0))
    if name == "taylor":
        return Taper(windows.taylor(samples, _level_sidelobes(level), level), cells)
    if name == "chebyshev":
        with warnings.catch_warnings(action="ignore"):  # that a low level does not suit spectral analysis
            return Taper(windows.chebwin(samples, level), cells)
    return Taper(windows.get_window("boxcar" if name == "rectangular" else name, samples, fftbins=False), cells)


def _level_sidelobes(level_db: float) -> int:
    """Return Taylor's n̄: SciPy's default of 4, or the usual 2 A² + 1/2 where the level takes more."""
    a = math.acosh(10 ** (level_db / 20)) / math.pi
    return max(math.ceil(2 * a**2 + 0.5), 4)
