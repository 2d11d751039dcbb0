"""K and Weibull clutter as spherically invariant vectors: complex Gaussian noise times a shared texture.

With unit power in each quadrature, a group of n cells with summed squared magnitude e has the density
(2 pi)^-n h_2n(e). Groups run along the last axis; the last one in a row may be short.
"""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import gammaln, kve, logsumexp

from tbdrun.arrays import Array
from tbdrun.models.kernels import coupled
from tbdrun.models.noise.base import CoupledNoise, complex_normal
from tbdrun.models.window import Layout, Patch
from tbdrun.numerics.random import Random

# log h_2n is tabulated against log e. It can be infinite at 0, which quantised data reach, so e stops at 1e-12.
_LOG_START, _KNOTS_PER_UNIT = math.log(1e-12), 48.0
_KNOTS = np.arange(int(64 * _KNOTS_PER_UNIT))


class Clutter(CoupledNoise):
    frame_kind = "complex"

    def __init__(self, parameters: Any) -> None:
        super().__init__(parameters)
        self.shape: float = parameters.shape
        self.texture_cells: int = parameters.texture_cells
        self._scale = (2 / self.power) ** 0.5
        self._table = np.zeros((1, _KNOTS.size - 1, 4))
        self._table_rows = np.zeros(self.texture_cells + 1, np.intp)  # by cells in a group; row 0 is for none

    @abstractmethod
    def texture(self, size: tuple[int, ...], generator: np.random.Generator) -> Array:
        """Power factors with mean 1."""

    @abstractmethod
    def log_h(self, energy: Array, cells: int) -> Array:
        """log h_2n for n `cells`."""

    def draw(self, signal: Array, random: Random) -> Array:
        columns = signal.shape[-1]
        texture = self.texture((*signal.shape[:-1], -(-columns // self.texture_cells)), random.generator)
        gain = (np.sqrt(texture) / self._scale).astype(np.float32)
        frames = complex_normal(signal.shape, random) * gain[..., np.arange(columns) // self.texture_cells]
        frames.real += signal
        return np.asarray(frames)

    def prepare(self, frames: Array, layout: Layout) -> tuple[Any, ...]:
        values = frames.astype(np.complex128) * self._scale
        known = ~np.isnan(values)
        columns = np.arange(frames.shape[-1])
        starts = columns[:: self.texture_cells]
        energies = np.add.reduceat(np.where(known, values.real**2 + values.imag**2, 0), starts, axis=-1)
        groups = np.arange(energies.size).reshape(energies.shape)[..., columns // self.texture_cells]
        rows = self._rows_for(np.add.reduceat(known, starts, axis=-1, dtype=np.intp).ravel())
        table = (self._table, _LOG_START, _KNOTS_PER_UNIT)
        return (
            layout.pad(values.real, 0, np.float64),
            layout.pad(np.where(known, groups, -1), -1, np.int32),
            energies.ravel(),
            rows,
            coupled.group_densities(energies.ravel(), rows, *table),
            *table,
        )

    def weigh(self, evidence: tuple[Any, ...], patch: Patch) -> Array:
        return coupled.spherical(*evidence, *patch, self._scale)  # type: ignore[call-arg]

    def _rows_for(self, sizes: Array) -> Array:
        for size in np.flatnonzero(np.bincount(sizes)):
            if size and not self._table_rows[size]:
                values = self.log_h(np.exp(_LOG_START + _KNOTS / _KNOTS_PER_UNIT), int(size))
                self._table_rows[size] = len(self._table)
                self._table = np.concatenate([self._table, CubicSpline(_KNOTS, values).c.T[None]])
        return np.asarray(self._table_rows[sizes])


class KClutter(Clutter):
    def texture(self, size: tuple[int, ...], generator: np.random.Generator) -> Array:
        return generator.gamma(self.shape, 1 / self.shape, size)

    def log_h(self, energy: Array, cells: int) -> Array:
        nu = self.shape
        x = np.sqrt(2 * nu * energy)
        constant = cells * math.log(2 * nu) - gammaln(nu) - (nu - 1) * math.log(2)
        return np.asarray(constant + (nu - cells) * np.log(x) + _log_bessel_k(abs(cells - nu), x))


class WeibullClutter(Clutter):
    @property
    def _rate(self) -> float:
        return float((math.gamma(1 + 2 / self.shape) / 2) ** (self.shape / 2))

    def texture(self, size: tuple[int, ...], generator: np.random.Generator) -> Array:
        """exp(-e^s) is the Laplace transform of a positive stable law, which Kanter's (1975) formula draws.

        That gives the exact law for any group size, without the paper's numerical inversion of the radius.
        """
        s = self.shape / 2
        if s == 1:
            return np.ones(size)
        angle, wait = np.pi * (1 - generator.random(size)), generator.exponential(size=size)
        stable = np.sin(s * angle) / np.sin(angle) ** (1 / s) * (np.sin((1 - s) * angle) / wait) ** ((1 - s) / s)
        return np.asarray(1 / (2 * self._rate ** (1 / s) * stable))

    def log_h(self, energy: Array, cells: int) -> Array:
        """(-2 d/de)^n exp(-x), with x = a e^s, is (2 / e)^n exp(-x) times a polynomial with no negative term."""
        s = self.shape / 2
        x = self._rate * energy**s
        log_terms = np.zeros(1)
        with np.errstate(divide="ignore"):
            for n in range(cells):
                same_power = log_terms + np.log(n - s * np.arange(n + 1))
                log_terms = np.logaddexp(np.r_[same_power, -np.inf], np.r_[-np.inf, log_terms + math.log(s)])
        polynomial = logsumexp(log_terms + np.arange(cells + 1) * np.log(x)[..., None], axis=-1)
        return np.asarray(cells * np.log(2 / energy) - x + polynomial)


def _log_bessel_k(order: float, x: Array) -> Array:
    """By upward recurrence on the ratio of successive orders, since K itself overflows at high order."""
    start, bounded = (
        order % 1,
        np.minimum(x, 1e8),
    )  # SciPy gives up beyond this, where kve goes as 1 / sqrt(x)
    result = np.log(kve(start, bounded)) - 0.5 * np.log(x / bounded) - x
    ratio = kve(start + 1, bounded) / kve(start, bounded)
    for step in range(1, round(order - start) + 1):
        result += np.log(ratio)
        ratio = 1 / ratio + 2 * (start + step) / x
    return np.asarray(result)
