"""Constant-false-alarm-rate detection: a cell's power against that of a ring of cells around it."""

import math
from functools import cache
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from tbdrun.arrays import COLUMN, ROW, Array
from tbdrun.filters.base import FilterSpec
from tbdrun.filters.kernels import detection
from tbdrun.filters.shared.matched import MatchedFilter
from tbdrun.models.model import Model
from tbdrun.parameters.limits import Rate


class CfarSpec(FilterSpec):
    cell_pfa: float = Field(1e-6, ge=1e-30, le=0.4, description="False-alarm chance of a cell in Gaussian noise.")
    method: Literal["ca", "os"] = Field("ca", description="Cell averaging, or an ordered statistic.")
    guard: int | None = Field(
        None, ge=0, le=50, description="Cells left out on each side of the cell under test. Default: the main lobe."
    )
    training: int | None = Field(
        None, ge=1, le=200, description="Reference cells beyond the guard. Default 4, or 16 on one axis."
    )
    rank: Rate = Field(0.75, description="The quantile of the reference cells that `os` uses.")
    matched: bool = Field(
        False,
        description="Detect on the output of a filter matched to the response. "
        "Its cells are correlated, so `cell_pfa` holds only roughly.",
    )


class Peaks(NamedTuple):
    """Local maxima, strongest first. `strengths` is the power over the threshold, so 1 or more is a detection."""

    cells: Array
    strengths: Array
    amplitudes: Array


class Cfar:
    def __init__(self, spec: CfarSpec, model: Model) -> None:
        self.spec = spec
        self.model = model
        self.guard = min(max(model.sensor.default_window()) // 2, 50) if spec.guard is None else spec.guard
        self.reach = self.guard + (spec.training or (4 if min(model.sensor.shape) > 1 else 16))
        self.matched = MatchedFilter(model) if spec.matched else None
        self.real = model.noise.frame_kind == "real" or spec.matched
        self._factors = np.full((2 * self.reach + 1) ** 2, np.nan)  # by the number of reference cells
        self._factors[0] = np.inf

    def detect(self, frame: Array, most: int) -> Peaks:
        """The detections, or the strongest peak if there are none."""
        spec = self.spec
        if self.matched:
            image = self.matched(frame)
            power = np.square(image, dtype=np.float32)
        else:
            image = self.model.centred(frame)
            power = (self.model.noise.cell_power(image) / self.model.noise.power).astype(np.float32, copy=False)
        tested = np.copysign(power, image, dtype=np.float32) if self.real else power  # a dark cell is no target
        cells = detection.local_maxima(tested)
        if spec.method == "ca":
            levels, sizes = detection.ring_means(power, cells, self.guard, self.reach)
        else:
            levels, sizes = detection.ring_quantiles(power, cells, self.guard, self.reach, spec.rank)
        for size in set(sizes[np.isnan(self._factors[sizes])].tolist()):
            self._factors[size] = threshold_factor(spec.cell_pfa, size, spec.method, spec.rank, self.real)
        peaks = np.maximum(tested[cells[ROW], cells[COLUMN]], 0)
        strengths = peaks / (np.maximum(levels, 1e-12) * self._factors[sizes])
        chosen = np.flatnonzero(strengths >= min(1.0, strengths.max(initial=0)))
        chosen = chosen[np.argsort(-strengths[chosen], kind="stable")[: most if strengths.any() else 1]]
        if self.matched:
            amplitudes = self.matched.amplitudes(np.sqrt(peaks[chosen]))
        else:
            amplitudes = np.sqrt(peaks[chosen] * self.model.noise.power)
        return Peaks(self._refine(tested, cells[:, chosen]), strengths[chosen], amplitudes)

    def _refine(self, power: Array, cells: Array) -> Array:
        """The centroid of the power above the noise in the cells around each peak."""
        refined = cells.astype(np.float64)
        if self.model.sensor.whole_cells:
            return refined
        for peak, (row, column) in enumerate(cells.T.tolist()):
            top, left = max(row - 1, 0), max(column - 1, 0)
            excess = np.fmax(power[top : row + 2, left : column + 2] - 1, 0)
            if total := excess.sum():
                refined[ROW, peak] = top + excess.sum(axis=1) @ np.arange(excess.shape[0]) / total
                refined[COLUMN, peak] = left + excess.sum(axis=0) @ np.arange(excess.shape[1]) / total
        return refined


@cache
def threshold_factor(cell_pfa: float, size: int, method: str, rank: float, real: bool) -> float:
    """What the level of `size` reference cells is multiplied by, for this false-alarm chance in Gaussian noise."""
    order = math.ceil(rank * size)
    if method == "ca" and not real:
        return float(size * (cell_pfa ** (-1 / size) - 1))
    from scipy import optimize, special  # slow to import, and the usual case above needs none of it

    if method == "ca":
        return float(special.stdtrit(size, cell_pfa) ** 2)
    if real:
        # The chance of passing the level, over the law of the order-th smallest of `size` magnitudes.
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
