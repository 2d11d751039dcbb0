"""Filling the tables that `models.kernels.texture_rules` reads, whose docstring has the equations."""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.kernels.tables import CURVE_BITS, WIDE_FIRST, WIDE_LENGTH, WIDE_OCTAVES
from tbdrun.models.kernels.texture_rules import paired
from tbdrun.models.noise.shared.tables import octave_knots, tabulate_curve
from tbdrun.models.noise.shared.texture import TextureNodes

MOST_BRIGHT_CELLS = 16  # of one group in one window
_KNOTS = WIDE_FIRST * (octave_knots(CURVE_BITS, WIDE_OCTAVES) - 1)
_LEAST_VARIANCE = 1e-8  # of log τ; below it the texture is known


class TextureTables:
    """The `curves` and `rules` for groups of up to so many `cells`, which are filled as their sizes are met.

    `numbers` has the number of the curve with no bright cell for each size, or 0 until it is filled.
    """

    def __init__(self, nodes: TextureNodes, cells: int) -> None:
        self.nodes = nodes
        self.curves, self.rules = np.zeros((2, 2 * cells, WIDE_LENGTH), np.float32)
        self.numbers = np.zeros(cells + 1, np.intp)
        self._filled: set[int] = set()

    def add(self, size: int) -> None:
        """Fill the rows that groups of this many cells need."""
        for k in set(range(2 * size - min(size, MOST_BRIGHT_CELLS), 2 * size + 1)) - self._filled:
            self._fill(k)
        self.numbers[size] = 2 * size

    def _fill(self, k: int) -> None:
        self.curves[k - 1] = tabulate_curve(lambda energy: self._posterior(k, energy)[0], WIDE_FIRST, WIDE_OCTAVES)
        _, probabilities = self._posterior(k, _KNOTS)
        (low, middle, high), (w_low, w_high) = _three_point_rules(-self.nodes.logs, probabilities)
        rows = (np.exp(middle), paired(np.exp(low), np.exp(high)), paired(w_low, w_high))
        self.rules[k - 1] = np.stack([*(row[:-1] for row in rows), np.expm1(np.diff(middle))], 1, dtype="f4").ravel()
        self._filled.add(k)

    def _posterior(self, k: int, energies: Array) -> tuple[Array, Array]:
        """Return log h_k in the shape of the energies, and the probabilities of the nodes along a further axis."""
        logs, log_weights = self.nodes
        terms = log_weights - k / 2 * logs - energies[..., None] * np.exp(-logs)
        tops = terms.max(axis=-1, keepdims=True)
        weights = np.exp(np.maximum(terms - tops, -100))
        totals = weights.sum(axis=-1, keepdims=True)
        return (tops + np.log(totals))[..., 0], weights / totals


def _three_point_rules(values: Array, probabilities: Array) -> tuple[Array, Array]:
    """Return the nodes (3, n) and the outer weights (2, n) of rules that match four moments and hold the mean."""
    mean = probabilities @ values
    deviations = values - mean[:, None]
    variance, third, fourth = (np.sum(probabilities * deviations**power, axis=1) for power in (2, 3, 4))
    is_spread = variance > _LEAST_VARIANCE
    variance = np.maximum(variance, _LEAST_VARIANCE)
    skewness = np.where(is_spread, third / variance**1.5, 0)
    reach = np.sqrt(np.where(is_spread, fourth / variance**2, 3) - 0.75 * skewness**2)
    low, high = skewness / 2 - reach, skewness / 2 + reach
    nodes = mean + np.sqrt(variance) * np.array([low, 0 * low, high])
    return nodes, np.array([-1 / low, 1 / high]) / (high - low)
