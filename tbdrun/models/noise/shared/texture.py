"""A quadrature over the texture of K or Weibull clutter."""

import math
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.noise.shared.clutter import Clutter

_LOWEST = math.log(1e-7)  # the chance of less is put here
_NEGLIGIBLE = -40.0  # log weight, below the usual textures


class Nodes(NamedTuple):
    logs: Array  # of the texture
    log_weights: Array


def texture_nodes(clutter: Clutter, cells: int, reach: float, step: float) -> Nodes:
    """For groups of `cells`. The nodes go on until the texture's density is about exp(-reach²).

    They are `step` apart in units of the posterior's width, which shrinks with more cells and along the tail.
    """
    tail = clutter.tail
    if tail is None:
        return Nodes(np.zeros(1), np.zeros(1))
    highest = tail.origin + 2 * tail.width * math.log(math.sqrt(tail.usual) + reach)
    # A narrow law, as Weibull's is near shape 2, has a long foot whose scale grows with the distance from its peak.
    left, right = np.arcsinh((np.array([_LOWEST, highest]) - tail.origin) / tail.width)
    spread = np.linspace(left, right, 20_000)
    logs = tail.origin + tail.width * np.sinh(spread)
    root = math.sqrt(1 + tail.width) * np.exp(np.sinh(spread) / 2)
    widths = math.sqrt(cells + 1) * logs + 2 * root + spread
    density = math.sqrt(cells + 1) + (root + 1 / np.cosh(spread)) / tail.width
    chosen = np.interp(np.arange(widths[0], widths[-1], step), widths, logs)
    log_weights = clutter.log_texture_density(chosen) + np.log(step / np.interp(chosen, logs, density))
    if log_weights[0] > math.log(1e-6):
        log_weights[0] = math.log(max(1 - np.exp(log_weights[1:]).sum(), 1e-6))
    first = int(np.argmax(log_weights > _NEGLIGIBLE))
    return Nodes(chosen[first:], log_weights[first:] - math.log(np.exp(log_weights).sum()))
