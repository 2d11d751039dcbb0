"""Complex Gaussian noise whose neighbouring cells are correlated, before or after detection.

A product of the cells' own likelihood ratios would count the same noise several times. So a window is reduced to one
statistic, and the ratio is that of the statistic. With h the response over the window, C the correlation of the complex
values z, and ∘ the product cell by cell:

    complex frames   y = g' z,   g = C⁻¹ h           the whitened matched filter, which is sufficient
    powers p         T = w' p,   w = (C ∘ C)⁻¹ h²    the weighted sum with the highest deflection

y is one complex Gaussian cell, with the ratios of `white` and `coherent`. T is a quadratic form in Gaussian variables,
and `kernels.saddlepoint` gives its density with a target and without. Both are true likelihood ratios for any weights,
so the diagonal loading of the inverses and the rounding of the position cost a little sensitivity, and no false alarms.
"""

import copy
from collections.abc import Iterator
from functools import lru_cache, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from tbdrun.arrays import Array
from tbdrun.models.echo import Echo
from tbdrun.models.kernels import correlated_cells as kernels
from tbdrun.models.kernels.saddlepoint import log_densities
from tbdrun.models.kernels.whole_window import SPARE_CELLS
from tbdrun.models.noise.base import Noise, RatioKernel, complex_normal
from tbdrun.models.noise.shared.tables import octave_knots
from tbdrun.models.sensors.base import Sensor, SeparableSensor
from tbdrun.models.taper import WeightedTransform
from tbdrun.models.window import Template, Window
from tbdrun.numerics.random import Random

_LOADING = 0.02  # added to the diagonal before an inverse, so that no weight rests on the fine shape of C
_LEAST_STATISTIC = 0.01  # T is below this rarely, and the ratio is then taken as constant
_NO_CELL_RATIOS = "These cells are correlated, and have no ratios of their own; use Likelihood."


class AxisWeights(NamedTuple):
    """One axis of a window: its response and its weights (positions, cells), and its correlation (cells, cells)."""

    responses: Array
    weights: Array
    correlation: Array


class QuadraticForm(NamedTuple):
    """The eigenvalues of T in noise, and each term's share of what a target adds to the mean of T."""

    eigenvalues: tuple[float, ...]
    shares: tuple[float, ...]


class CorrelatedSpeckle(Noise):
    """Complex values, envelopes or mean powers of noise that is a weighted transform of white noise on some axes."""

    widest_window = 15

    def __init__(self, parameters: Any, sensor: Sensor, echo: Echo) -> None:
        super().__init__(parameters)
        self.echo = echo
        self.frame_kind = parameters.frame_kind
        self.look_count = getattr(parameters, "looks", 1)
        self.axis_transforms = tuple(_transforms(parameters.correlation, sensor))
        self.phase_steps = np.array([axis.phase_step if axis else 0 for axis in self.axis_transforms], np.float64)
        self.sums_powers = not (self.has_phase or self.is_coherent)
        self._axes = [axis for axis, one in enumerate(self.axis_transforms, 1) if one]
        weights = [one.weights if one else np.ones(1) for one in self.axis_transforms]
        self._weights = (reduce(np.multiply.outer, weights) * (self.power / 2) ** 0.5).astype(np.float32)

    def draw(self, signal: Array, random: Random) -> Array:
        """Return frames with the signal. A sum of looks depends only on its energy, so the first is given it all."""
        values = self._speckle(signal.shape, random)
        values += signal * self.look_count**0.5
        frames = self.detected(values)
        for _ in range(1, self.look_count):
            frames += self.detected(self._speckle(signal.shape, random))
        return frames / self.look_count if self.look_count > 1 else frames

    def detected(self, values: Array) -> Array:
        """Return what a frame holds of these complex values."""
        if self.frame_kind == "complex":
            return values
        powers = np.square(values.real) + np.square(values.imag)
        return np.asarray(powers if self.frame_kind == "power" else np.sqrt(powers))

    def _speckle(self, shape: tuple[int, ...], random: Random) -> Array:
        sizes = (one.weights.size if one else size for one, size in zip(self.axis_transforms, shape[1:], strict=True))
        samples = complex_normal((shape[0], *sizes), random)
        samples *= self._weights
        lengths = [one.length for one in self.axis_transforms if one]
        return np.asarray(fft.fftn(samples, lengths, self._axes, overwrite_x=True)[tuple(map(slice, shape))])

    def log_ratio(self, values: Array, signal: Array) -> Array:
        raise TypeError(_NO_CELL_RATIOS)

    def ratio_map(self, frames: Array, template: Template) -> Array:
        raise TypeError(_NO_CELL_RATIOS)

    def for_kernel(self, frames: Array) -> Array:
        if self.sums_powers:
            return np.asarray(self.cell_power(frames) * (1 / self.power))
        scaled = frames * self.power**-0.5  # a product is NaN in both parts if the cell is in either
        return np.array([scaled.real, scaled.imag])

    def axis_weights(self, window: Window, axis: int, firsts: Array) -> AxisWeights:
        """Return weights that give a variance of 1, for windows that start `firsts` (n,) from the target."""
        assert isinstance(window.sensor, SeparableSensor)
        cells = np.arange(window.size[axis])
        responses = window.sensor.profile(axis, firsts[:, None] + cells) + 1e-12  # a narrow PSF can miss every cell
        transform = self.axis_transforms[axis]
        correlation = transform.correlation(cells[:, None] - cells) if transform else np.eye(cells.size)
        exponent = 2 if self.sums_powers else 1
        covariance = correlation**exponent
        weights = np.linalg.solve(covariance + _LOADING * np.eye(cells.size), responses.T**exponent).T
        weights /= np.sqrt(np.einsum("ni,ij,nj->n", weights, covariance, weights))[:, None]
        return AxisWeights(responses, weights, correlation)

    def for_ranking(self) -> Noise:
        """Return the model of a target of unknown phase, since a known one turns within a cell."""
        ranking = copy.copy(self)
        ranking.echo = self.echo._replace(phase="random") if self.has_phase else self.echo
        return ranking

    def in_window(self, window: Window) -> Noise:
        within_cell = (np.arange(kernels.STEPS) + 0.5) / kernels.STEPS
        axes = [self.axis_weights(window, axis, within_cell - size / 2) for axis, size in enumerate(window.size)]
        weights = np.concatenate([*(axis.weights.ravel() for axis in axes), np.zeros(SPARE_CELLS)], dtype=np.float32)
        common = (self.power**-0.5, np.array(window.size), weights)
        bound = copy.copy(self)
        if self.sums_powers:
            table = _ratio_table(tuple(map(_forms, axes)), self.look_count, self.echo)
            bound.ratio_kernel = RatioKernel(kernels.CorrelatedPower(*common, table), is_whole_window=True)
            return bound
        phases = -self.phase_steps @ np.indices(window.size).reshape(len(window.size), -1)
        phasors = np.array([np.cos(phases), np.sin(phases)], np.float32)
        target = (float(self.echo.shape_by("frame")), self.has_phase)
        formula = kernels.CorrelatedComplex(*common, *target, self.phase_steps / np.pi, phasors)
        bound.ratio_kernel = RatioKernel(formula, is_whole_window=True, planes=2)
        return bound


def _transforms(correlation: Any, sensor: Sensor) -> Iterator[WeightedTransform | None]:
    """Yield each axis's taper, or the transform that gives its correlation, or None if it has neither."""
    correlations = np.full(len(sensor.shape), correlation or 0.0).tolist()
    for axis, cells in enumerate(sensor.shape):
        if sensor.axis_tapers and sensor.axis_tapers[axis]:
            yield sensor.axis_tapers[axis]
        elif correlations[axis] and cells > 1:
            yield WeightedTransform.of_correlation(correlations[axis], cells, sensor.frame_geometry.periods[axis] > 0)
        else:
            yield None


def _forms(axis: AxisWeights) -> tuple[QuadraticForm, ...]:
    """Return one axis's form for each mirrored position. That of a whole window is the Kronecker product of these."""
    root = np.linalg.cholesky(axis.correlation + 1e-6 * np.eye(len(axis.correlation)))  # padding can leave C singular
    forms = []
    for response, weights in zip(axis.responses[: kernels.MIRRORED_STEPS], axis.weights, strict=False):
        eigenvalues, vectors = np.linalg.eigh(root.T * weights @ root)
        terms = vectors.T @ np.linalg.inv(root) * response  # each cell's signal in each term
        shares = eigenvalues * terms.sum(axis=1) ** 2 / (weights @ response**2)
        forms.append(QuadraticForm(tuple(eigenvalues), tuple(shares)))
    return tuple(forms)


@lru_cache(8)
def _ratio_table(forms_by_axis: tuple[tuple[QuadraticForm, ...], ...], looks: int, echo: Echo) -> Array:
    """Return the kernel's flat table of log ratios, by position within a cell, signal and statistic."""
    signals = kernels.SIGNAL_FIRST * (octave_knots(kernels.BITS, kernels.SIGNAL_OCTAVES)[:, None] - 1)
    statistics = kernels.STATISTIC_FIRST * (octave_knots(kernels.BITS, kernels.STATISTIC_OCTAVES) - 1)
    sums = looks * np.maximum(statistics, _LEAST_STATISTIC)
    one_cell = [QuadraticForm((1.0,), (1.0,))]
    tables = []
    for forms in (*product(*forms_by_axis), one_cell):
        eigenvalues, shares = (reduce(np.kron, map(np.array, field)) for field in zip(*forms, strict=True))
        parts = looks * signals * shares
        densities = log_densities(
            sums, np.tile(eigenvalues, (len(parts), 1)), parts, looks, float(echo.shape_by("frame"))
        )
        ratios = densities - densities[0]
        tables.append(np.stack([ratios[:-1], np.diff(ratios, axis=0)], axis=-1, dtype=np.float32))
    return np.ravel(tables)
