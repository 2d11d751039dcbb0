"""Stratified sampling of the amplitude, so that a wide prior keeps its faint targets.

The prior is uniform, so a range of 30 dB puts 97% of its mass above the lowest 6 dB. Yet a faint target needs the most
particles, and a birth proposal that looks for a bright one never finds it.
"""

import math
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import Array
from tbdrun.filters.births.matched import MatchedBirths
from tbdrun.models.model import Model


class Stratum(NamedTuple):
    """A range of amplitudes."""

    low: float
    high: float
    probe: float  # the amplitude whose likelihood ratio guides its births
    prior: float  # its probability
    allocation: float  # its share of the particles


class AmplitudeStrata:
    """Strata at most 6 dB wide, each with half the particles of the one below. All above 12 dB are one."""

    def __init__(self, model: Model) -> None:
        low, high = model.amplitudes
        brightest = model.noise.amplitude(MatchedBirths.BRIGHTEST_PROBE_DB)
        edges = np.geomspace(low, high, max(math.ceil(math.log2(high / low) - 0.01), 1) + 1)
        lows = edges[: max(min(edges.searchsorted(brightest) + 1, edges.size - 1), 1)]
        highs = np.append(lows[1:], high)
        priors = (highs - lows) / (high - low) if high > low else np.ones(1)
        allocations = (1 / lows) / np.sum(1 / lows)
        probes = np.minimum(lows, brightest)
        self.each = [Stratum(*map(float, row)) for row in zip(lows, highs, probes, priors, allocations, strict=True)]
        self._borders = lows[1:].astype(np.float32)
        self._log_oversampling = np.log(allocations / priors).astype(np.float32)

    def log_oversampling(self, amplitudes: Array) -> Array:
        """Return the log of allocation over prior in each amplitude's stratum, as (n,)."""
        return np.asarray(self._log_oversampling.take(self._borders.searchsorted(amplitudes)))
