"""Constant-false-alarm-rate (CFAR) detection, by cell averaging (CA) or an ordered statistic (OS).

A local maximum is a detection if its power passes T times the noise level, which is the mean (CA) or the k-th smallest
(OS) of the N reference cells around its guard cells. For exponentially distributed powers, T solves

    CA   pfa = (1 + T / N)^-N
    OS   pfa = Π (1 + T / (N - i))^-1,  over i from 0 to k - 1
"""

import math
from functools import cache
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from tbdrun.arrays import ROW, Array
from tbdrun.filters.base import FilterSpec
from tbdrun.filters.kernels import detection
from tbdrun.filters.shared.matched import MatchedFilter
from tbdrun.models.model import Model
from tbdrun.parameters.limits import Rate

_PIVOT_SAMPLE = 1009  # cells; a prime, so that they fall into step with no axis
_PEAK_COST, _PIVOT_COST = 100, 30_000  # beyond its reference cells, and of the pivot's test, in reference cells
_TRAINING = (16, 16, 4, 2)  # by the number of axes with more than one cell

# What `tune` searches in both CFAR trackers.
CFAR_KEYS: dict[str, list[Any]] = {
    "matched": [False, True],
    "cell_pfa": [1e-10, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.2],
    "gate_probability": [0.9, 0.99, 0.999, 0.99999, 0.99999999],
    "training": [4, 8, 16, 32],
    "guard": [1, 2, 3, 4, 6],
    "method": ["ca", "os"],
}


class CfarSpec(FilterSpec):
    cell_pfa: float = Field(1e-6, ge=1e-30, le=0.4, description="False-alarm probability of a cell in Gaussian noise.")
    method: Literal["ca", "os"] = Field("ca", description="Cell averaging (CA), or an ordered statistic (OS).")
    guard: int | None = Field(
        None, ge=0, le=50, description="Cells left out on each side of the cell under test. Default: the main lobe."
    )
    training: int | None = Field(
        None, ge=1, le=200, description="Reference cells beyond the guard. Default 4; 16 on one axis, and 2 on three."
    )
    rank: Rate = Field(0.75, description="The quantile of the reference cells that `os` uses.")
    matched: bool = Field(
        False,
        description="Detect on the output of a filter matched to the PSF. "
        "Its cells are correlated, so `cell_pfa` holds only roughly.",
    )


class Peaks(NamedTuple):
    """A frame's local maxima, strongest first. A strength is the power over the threshold: 1 or more is a detection."""

    positions: Array  # (axes, peaks)
    strengths: Array
    amplitudes: Array


class Cfar:
    """A CFAR detector. Near an edge or a missing cell it has fewer reference cells, and T for that number."""

    def __init__(self, spec: CfarSpec, model: Model) -> None:
        self.spec = spec
        self.model = model
        guard = min(max(model.sensor.default_window()) // 2, 50) if spec.guard is None else spec.guard
        long_axes = sum(size > 1 for size in model.sensor.shape)
        reach = guard + (spec.training or _TRAINING[long_axes])
        periods = model.frame.periods
        self.reach = np.where(periods, np.minimum((periods - 1) // 2, reach), reach)  # so that no cell counts twice
        self.guard = np.minimum(guard, self.reach)
        self._margins = np.maximum(self.reach, 1) * (periods > 0)
        self._window = np.r_[0, self.guard][-3:], np.r_[0, self.reach][-3:]  # as the kernels take it
        self.matched = MatchedFilter(model) if spec.matched else None
        self.real = model.noise.frame_kind == "real" or (self.matched is not None and not self.matched.is_magnitude)
        self.looks = 1 if spec.matched else model.noise.look_count
        max_size = np.minimum(2 * self.reach + 1, model.sensor.shape).prod()
        self._factors = np.full(max_size, np.nan)  # by the number of reference cells
        self._factors[0] = np.inf
        # Reference cells may share their noise, which leaves about a quarter of them independent.
        rank_error = math.sqrt(spec.rank * (1 - spec.rank) / (max_size / 4))
        self._pivot_rank = max(spec.rank - 2 * rank_error, spec.rank / 2)
        self._neighbours = np.indices((3,) * model.frame.axes).reshape(model.frame.axes, -1) - 1
        self._neighbours *= not model.sensor.whole_cells
        self._shape = model.sensor.shape + 2 * self._margins
        self._power = model.noise.power

    def detect(self, frame: Array, max_peaks: int) -> Peaks:
        """Return up to `max_peaks` detections, or the strongest peak if there are none."""
        spec = self.spec
        if self.matched:
            image = self.matched(frame)
            power = np.square(image, dtype=np.float32)
        else:
            image = self.model.centred(frame)
            power = (self.model.noise.cell_power(image) / self._power).astype(np.float32, copy=False)
        tested = np.copysign(power, image, dtype=np.float32) if self.real else power  # a dark cell is no target
        power, tested = np.ascontiguousarray(power), np.ascontiguousarray(tested)
        if self.model.frame.wraps:
            power, tested = (self.model.frame.extended(values, self._margins)[0] for values in (power, tested))
        cells = detection.local_maxima(_as_planes(tested), tested.ndim)
        if self.model.frame.wraps:
            is_own = (self._margins <= cells.T) & (self._shape - self._margins > cells.T)
            cells = cells.compress(is_own.all(axis=1), axis=1)
        if spec.method == "ca":
            thresholds = self._thresholds(*detection.reference_means(_as_planes(power), cells, *self._window))
        elif cells.shape[1] * (self._factors.size + _PEAK_COST) < _PIVOT_COST:
            thresholds = self._ordered_thresholds(_as_planes(power), cells)
        else:
            thresholds = self._screened_thresholds(_as_planes(power), cells, tested[tuple(cells)])
        positions, strengths, peaks = detection.strongest_peaks(
            tested.ravel(), self._shape, cells, thresholds, max_peaks, self._neighbours
        )
        if self.model.frame.wraps:
            positions -= self._margins[:, None]
        amplitudes = self.matched.amplitudes(np.sqrt(peaks)) if self.matched else np.sqrt(peaks * self._power)
        return Peaks(positions, strengths, self._without_gains(positions, amplitudes).astype(np.float32, copy=False))

    def _thresholds(self, levels: Array, sizes: Array) -> Array:
        """Return T times the levels (n,), which come from this many reference cells each."""
        factors = self._factors.take(sizes)
        if math.isnan(factors.sum()):
            spec = self.spec
            for size in set(sizes[np.isnan(factors)].tolist()):
                factor = threshold_factor(spec.cell_pfa, size, spec.method, spec.rank, self.real, self.looks)
                self._factors[size] = factor
            factors = self._factors.take(sizes)
        return np.asarray(np.maximum(levels, 1e-12) * factors)

    def _ordered_thresholds(self, power: Array, cells: Array) -> Array:
        return self._thresholds(*detection.reference_quantiles(power, cells, *self._window, self.spec.rank))

    def _screened_thresholds(self, power: Array, cells: Array, peaks: Array) -> Array:
        """Return the OS threshold of each peak, or infinity where it can be neither a detection nor the strongest.

        An order statistic is slow. A summed-area table counts the reference cells up to one pivot, and where they are
        fewer than its order, the level is above the pivot. That rules out most peaks, and changes no result.
        """
        sample = np.sort(power.take(np.arange(_PIVOT_SAMPLE) * power.size // _PIVOT_SAMPLE))
        pivot = np.nan_to_num(sample[int(self._pivot_rank * sample.searchsorted(np.inf))])
        shares, sizes = detection.reference_means((power <= pivot) + 0 * power, cells, *self._window)
        is_above = np.rint(shares * sizes) < np.ceil(self.spec.rank * sizes)
        most_strengths = np.maximum(peaks, 0) / self._thresholds(np.where(is_above, float(pivot), 0), sizes)
        thresholds = np.full(peaks.size, np.inf)

        def find(chosen: Array) -> float:
            thresholds[chosen] = self._ordered_thresholds(power, cells.take(chosen, axis=1))
            return float(np.max(peaks[chosen] / thresholds[chosen], initial=0))

        least_strength = min(find(np.argsort(peaks)[-1:]), 1)
        find(np.flatnonzero(most_strengths >= least_strength))
        return thresholds

    def _without_gains(self, positions: Array, amplitudes: Array) -> Array:
        """Return the amplitudes as a state holds them: at the reference range, and before any normalisation."""
        sensor = self.model.sensor
        if sensor.range_law:
            amplitudes = amplitudes / sensor.at_range(positions[ROW], np.ones(amplitudes.size))
        if sensor.cell_gains is not None:
            amplitudes = amplitudes / sensor.cell_gains[tuple(self.model.frame.nearest_cell(positions).astype(np.intp))]
        return amplitudes


def _as_planes(image: Array) -> Array:
    return image if image.ndim == 3 else image[None]


@cache
def threshold_factor(cell_pfa: float, size: int, method: str, rank: float, real: bool, looks: int = 1) -> float:
    """Return the factor T on the level of `size` reference cells that gives `cell_pfa` in Gaussian noise."""
    order = math.ceil(rank * size)
    if looks > 1:
        return _factor_for_looks(cell_pfa, size, order if method == "os" else None, looks)
    if method == "ca" and not real:
        return float(size * (cell_pfa ** (-1 / size) - 1))
    from scipy import special  # slow to import, and the usual case above needs none of it

    if method == "ca":
        return float(special.stdtrit(size, cell_pfa) ** 2)
    from scipy import optimize  # slow to import

    if real:
        # The pfa is averaged over the density of the order-th smallest of `size` magnitudes.
        log_levels = np.linspace(-90, 3, 20_000)
        levels = np.exp(log_levels)
        below = special.erf(levels / 2**0.5)
        above = special.erfc(levels / 2**0.5)
        density = special.xlogy(order - 1, below) + special.xlogy(size - order, above) - levels**2 / 2 + log_levels
        density -= special.logsumexp(density)

    def excess(log_factor: float) -> float:
        factor = math.exp(log_factor)
        if real:
            log_pfa = special.logsumexp(density + special.log_ndtr(-levels * factor**0.5))
        else:
            log_pfa = -np.log1p(factor / (size - np.arange(order))).sum()
        return float(log_pfa - math.log(cell_pfa))

    return math.exp(optimize.brentq(excess, -30, 160))


def _factor_for_looks(cell_pfa: float, size: int, order: int | None, looks: int) -> float:
    """Return T for gamma-distributed powers. The level is the `order`-th smallest reference cell, or their mean."""
    from scipy import special

    if order is None:  # the cell's fraction of the sum has a beta distribution
        rest = special.betaincinv(size * looks, looks, cell_pfa)
        return float(size * (1 - rest) / rest)
    from scipy import optimize  # slow to import

    levels = looks * np.exp(np.linspace(-60, 8, 20_000) / math.sqrt(looks))
    below = special.gammainc(looks, levels)
    above = special.gammaincc(looks, levels)
    density = special.xlogy(order - 1, below) + special.xlogy(size - order, above) + looks * np.log(levels) - levels
    weights = special.softmax(density)
    log_factor = optimize.brentq(
        lambda log: weights @ special.gammaincc(looks, levels * math.exp(log)) / cell_pfa - 1, -30, 60
    )
    return math.exp(log_factor)
