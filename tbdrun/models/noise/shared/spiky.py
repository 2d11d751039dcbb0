"""K and Weibull clutter with the target's phase lost: the Rice or Swerling density, averaged over the texture."""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from tbdrun.arrays import Array
from tbdrun.models.echo import Echo
from tbdrun.models.kernels import pooled, textures
from tbdrun.models.noise.base import CoupledNoise, KernelLaw, Noise
from tbdrun.models.noise.shared.clutter import Clutter
from tbdrun.models.noise.shared.mapped import MappedNoise
from tbdrun.models.noise.shared.tables import Surface
from tbdrun.models.noise.shared.texture import Nodes, texture_nodes
from tbdrun.models.window import Layout, Patch
from tbdrun.numerics.random import Random
from tbdrun.numerics.simd import WIDTH


class DetectedClutter(Noise):
    """`clutter` is the law of the complex values. The frames are those too, where each cell has a phase of its own."""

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
        """In units of the clutter's RMS."""
        return np.asarray(
            (np.sqrt(np.abs(frames)) if self.frame_kind == "power" else np.abs(frames)) * self.power**-0.5
        )


class SeparateClutter(DetectedClutter, MappedNoise):
    """Each cell has a texture of its own, so one table holds its density."""

    def __init__(self, clutter: Clutter, echo: Echo) -> None:
        super().__init__(clutter, echo)
        self.surface = _surface(type(clutter), clutter.parameters, self.target_shape)
        law = pooled.Spiky(self.power**-0.5, float(self.target_shape), self.surface.table)
        self.kernel_law = KernelLaw(law, is_pooled=True, planes=2)

    def log_ratio(self, values: Array, signal: Array) -> Array:
        z = self.envelopes(values).astype(np.float64)
        h = np.abs(signal) * self.power**-0.5
        density = self.surface(z**2, h**2) if self.target_shape else self.surface((z - h) ** 2, z * h)
        return np.asarray(density - self.surface(z**2, np.zeros(())))

    def for_kernel(self, frames: Array) -> Array:
        planes = np.empty((2, *frames.shape), np.float32)
        envelopes, densities = planes
        envelopes[...] = self.envelopes(frames)
        pooled.spiky_densities(self.surface.table, envelopes.ravel(), densities.ravel())
        return planes


class Evidence(NamedTuple):
    """The arguments of `textures.grouped` that come from the frames."""

    plane: Array
    groups: Array
    energies: Array
    counts: Array
    log_densities: Array


class GroupedClutter(DetectedClutter, CoupledNoise):
    """Neighbours share a texture, so each group that a window touches takes a quadrature."""

    def __init__(self, clutter: Clutter, echo: Echo) -> None:
        super().__init__(clutter, echo)
        logs, log_weights = texture_nodes(clutter, self.texture_cells, reach=16, step=1.1)
        self.nodes = np.zeros((3, -(-logs.size // WIDTH) * WIDTH), np.float32)
        self.nodes[textures.LOG_WEIGHT] = -1e30
        self.nodes[:, : logs.size] = log_weights, logs, np.exp(-logs)

    def prepare(self, frames: Array, layout: Layout) -> Evidence:
        envelopes = self.envelopes(frames).astype(np.float64)
        known = ~np.isnan(envelopes)
        groups = self.clutter.groups(known, envelopes**2)
        return Evidence(
            layout.pad(envelopes, 0, np.float64),
            layout.pad(groups.of_cells, textures.NO_GROUP, np.int32),
            groups.energies,
            groups.counts,
            textures.group_densities(self.nodes, groups.energies, groups.counts),
        )

    def weigh(self, evidence: Evidence, patch: Patch) -> Array:
        return textures.grouped(*evidence, self.nodes, *patch, self.power**-0.5, float(self.target_shape))


@lru_cache(maxsize=8)
def _surface(kind: Any, parameters: Any, target_shape: int) -> Surface:
    nodes = texture_nodes(kind(parameters), 1, reach=40, step=0.9)
    return Surface(
        partial(_swerling_densities, nodes, target_shape) if target_shape else partial(_rice_densities, nodes)
    )


def _rice_densities(nodes: Nodes, values: Array) -> Array:
    """The log density of the power, with (z - h)² down and z h across."""
    scaled = values[:, None] * np.exp(-nodes.logs)
    terms = nodes.log_weights - nodes.logs - scaled
    tops = terms.max(axis=1, keepdims=True)
    return np.asarray(tops + np.log(np.exp(terms - tops) @ special.i0e(2 * scaled).T))


def _swerling_densities(nodes: Nodes, shape: int, values: Array) -> Array:
    """The same, with z² down and h² across."""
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
