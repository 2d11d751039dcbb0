"""Compound-Gaussian clutter where the target's phase is lost, as it is after an envelope or square-law detector.

Given the texture τ, the clutter is Gaussian speckle of power τ. With z a cell's envelope and h the signal, both in
units of the clutter's RMS, the density of the power z² is then

    steady (Rician):    p(z² | h, τ) = exp(-(z² + h²) / τ) I0(2 z h / τ) / τ
    Swerling 1:         p(z² | h, τ) = exp(-z² / v) / v,                      v = τ + h²
    Swerling 3:         p(z² | h, τ) = exp(-z² / v) (τ + z² h² / (2 v)) / v²,    v = τ + h² / 2.

For a group of cells that share a texture, with each product over those cells, the likelihood ratio is

    L = ∫ Π p(z² | h, τ) p(τ) dτ / ∫ Π p(z² | 0, τ) p(τ) dτ.
"""

from copy import copy
from functools import lru_cache, partial
from typing import Any

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.echo import Echo
from tbdrun.models.kernels import textures, whole_window
from tbdrun.models.kernels.sirv import sirv_planes
from tbdrun.models.kernels.texture_rules import SharedTexture
from tbdrun.models.noise.base import CoupledNoise, Noise, RatioKernel
from tbdrun.models.noise.shared.clutter import Clutter
from tbdrun.models.noise.shared.mapped import KernelMapNoise
from tbdrun.models.noise.shared.tables import Surface
from tbdrun.models.noise.shared.texture import TextureNodes
from tbdrun.models.noise.shared.texture_tables import MOST_BRIGHT_CELLS, TextureTables
from tbdrun.models.window import Layout, Patch, Window
from tbdrun.numerics.random import Random
from tbdrun.numerics.simd import WIDTH


class DetectedClutter(Noise):
    """Clutter whose target has no known phase. `clutter` is the model of the complex values before detection.

    The frames stay complex where there is no detector, but each cell of the target has a phase of its own.
    """

    is_spiky = True

    def __init__(self, clutter: Clutter, echo: Echo) -> None:
        super().__init__(clutter.parameters)
        self.clutter = clutter
        self.echo = echo
        self.frame_kind = self.parameters.frame_kind
        self.texture_cells = clutter.texture_cells
        self.target_shape = echo.shape_by("cell")

    def draw(self, signal: Array, random: Random) -> Array:
        values = self.clutter.draw(signal, random)
        if self.frame_kind == "complex":
            return values
        return np.asarray(np.abs(values) ** (2 if self.frame_kind == "power" else 1))

    def envelopes(self, frames: Array) -> Array:
        """Return each cell's envelope in units of the clutter's RMS, in the shape of `frames`."""
        return np.asarray(
            (np.sqrt(np.abs(frames)) if self.frame_kind == "power" else np.abs(frames)) * self.power**-0.5
        )


class IndependentTextureClutter(DetectedClutter, KernelMapNoise):
    """Detected clutter in which each cell has a texture of its own, so that one table holds its density."""

    def __init__(self, clutter: Clutter, echo: Echo) -> None:
        super().__init__(clutter, echo)
        self.surface = _surface(type(clutter), clutter.parameters, self.target_shape)
        formula = whole_window.CompoundEnvelope(self.power**-0.5, float(self.target_shape), self.surface.table)
        self.ratio_kernel = RatioKernel(formula, is_whole_window=True, planes=2)

    def log_ratio(self, values: Array, signal: Array) -> Array:
        z = self.envelopes(values).astype(np.float64)
        h = np.abs(signal) * self.power**-0.5
        density = self.surface(z**2, h**2) if self.target_shape else self.surface((z - h) ** 2, z * h)
        return np.asarray(density - self.surface(z**2, np.zeros(())))

    def for_kernel(self, frames: Array) -> Array:
        planes = np.empty((2, *frames.shape), np.float32)
        envelopes, densities = planes
        envelopes[...] = self.envelopes(frames)
        whole_window.clutter_only_densities(self.surface.table, envelopes.ravel(), densities.ravel())
        return planes


class SharedTextureClutter(DetectedClutter, CoupledNoise):
    """Detected clutter in which neighbours share a texture, so that each group in a window takes a quadrature.

    For a steady target a kernel takes three nodes that suit each group. Otherwise all the nodes are needed, since a
    bright cell may be due to the texture or to the target's own draw, and the integrand then has two peaks.
    """

    def __init__(self, clutter: Clutter, echo: Echo) -> None:
        super().__init__(clutter, echo)
        logs, log_weights = clutter.quadrature(self.texture_cells, reach=16, step=1.1)
        self.nodes = np.zeros((3, -(-logs.size // WIDTH) * WIDTH), np.float32)
        self.nodes[textures.LOG_WEIGHT] = -1e30
        self.nodes[:, : logs.size] = log_weights, logs, np.exp(-logs)
        if not self.target_shape:
            self.tables = _texture_tables(type(clutter), clutter.parameters)
            formula = SharedTexture(self.power**-0.5, self.tables.curves.ravel(), self.tables.rules.ravel())
            self.ratio_kernel = RatioKernel(formula, is_whole_window=True, planes=4, is_by_cell=False)

    def in_window(self, window: Window) -> Noise:
        if min(window.size[-1], self.texture_cells) <= MOST_BRIGHT_CELLS:
            return self
        without_kernel = copy(self)
        without_kernel.ratio_kernel = None
        return without_kernel

    def suits_kernel(self, frame: Array) -> bool:
        return bool(self.ratio_kernel) and self.clutter.suits_kernel(self.envelopes(frame) * self.power**0.5)

    def for_kernel(self, frames: Array) -> Array:
        lines = self.envelopes(frames).astype(np.complex64).reshape(-1, frames.shape[-1])
        planes = np.empty((4, frames.size), np.float32)
        tables = self.tables
        while size := sirv_planes(lines, 1.0, self.texture_cells, tables.numbers, tables.curves.ravel(), planes):
            tables.add(size)
        return planes.reshape(-1, *frames.shape)

    def prepare(self, frames: Array, layout: Layout) -> tuple[Array, ...]:
        envelopes = self.envelopes(frames).astype(np.float64)
        known = ~np.isnan(envelopes)
        groups = self.clutter.groups(known, envelopes**2)
        log_densities = textures.group_densities(self.nodes, groups.energies, groups.counts)
        of_cells = layout.pad(groups.of_cells, textures.NO_GROUP, np.int32)
        return layout.pad(envelopes, 0, np.float64), of_cells, groups.energies, groups.counts, log_densities

    def weigh(self, evidence: tuple[Array, ...], patch: Patch) -> Array:
        return textures.shared_texture_ratios(evidence, self.nodes, *patch, self.power**-0.5, float(self.target_shape))


@lru_cache(maxsize=8)
def _texture_tables(kind: Any, parameters: Any) -> TextureTables:
    cells = parameters.texture_cells
    return TextureTables(kind(parameters).quadrature(cells, reach=16, step=0.9), cells)


@lru_cache(maxsize=8)
def _surface(kind: Any, parameters: Any, target_shape: int) -> Surface:
    nodes = kind(parameters).quadrature(1, reach=40, step=0.9)
    return Surface(
        partial(_swerling_densities, nodes, target_shape) if target_shape else partial(_rice_densities, nodes)
    )


def _rice_densities(nodes: TextureNodes, values: Array) -> Array:
    """Return the log density of the power for a steady target, as (n, n), with (z - h)² down and z h across."""
    from scipy.special import i0e  # slow to import, and reading a scenario does not need it

    scaled = values[:, None] * np.exp(-nodes.logs)
    terms = nodes.log_weights - nodes.logs - scaled
    tops = terms.max(axis=1, keepdims=True)
    return np.asarray(tops + np.log(np.exp(terms - tops) @ i0e(2 * scaled).T))


def _swerling_densities(nodes: TextureNodes, shape: int, values: Array) -> Array:
    """Return the log density of the power for a Swerling target, as (n, n), with z² down and h² across."""
    texture = np.exp(nodes.logs)
    signal = values[:, None] / shape
    spread = texture + signal
    levels = nodes.log_weights - shape * np.log(spread)
    rows = []
    for power in values:
        terms = levels - power / spread
        tops = terms.max(axis=1, keepdims=True)
        factors = texture + power * signal / spread if shape > 1 else 1
        rows.append(tops[:, 0] + np.log((np.exp(np.maximum(terms - tops, -100)) * factors).sum(axis=1)))
    return np.array(rows)
