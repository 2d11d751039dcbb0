"""Proposals that choose cells, and are uniform within each."""

from typing import Any

import numpy as np

from tbdrun.arrays import Array
from tbdrun.filters.births.base import GuidedBirths
from tbdrun.models.likelihood import Likelihood
from tbdrun.models.model import Model
from tbdrun.numerics import weights as sampling
from tbdrun.numerics.random import Random


class BrightestBirths(GuidedBirths):
    def propose(self, frame: Array, count: int, random: Random) -> tuple[Array, Array]:
        chosen = self.brightest(self.view(frame))
        return self.draw(chosen, np.ones(chosen.size, np.float32), count, random)


class MixedBirths(GuidedBirths):
    def propose(self, frame: Array, count: int, random: Random) -> tuple[Array, Array]:
        share, chosen = self.parameters.uniform_share, self.brightest(self.view(frame))
        chances = share * self.prior
        chances[chosen] += (1 - share) / chosen.size
        return self.draw(slice(None), chances, count, random)


class MatchedBirths(GuidedBirths):
    # The ratio at a cell's centre stands for the whole cell. That holds only for a faint target, so the probe is
    # never brighter than this, and the ratio is softened by a power below 1.
    BRIGHTEST_PROBE_DB, SOFTENING = 12.0, 0.8

    def __init__(self, parameters: Any, model: Model) -> None:
        super().__init__(parameters, model)
        core = tuple(max(size - 2, 3) for size in model.sensor.default_window())  # enough to rank the cells
        self.likelihood = Likelihood(model.sensor, model.noise, None if model.sensor.whole_cells else core)
        self.centres = np.array(np.divmod(self.candidates, model.sensor.shape[1]), np.float32)
        probe = min(model.amplitude, model.noise.amplitude(self.BRIGHTEST_PROBE_DB))
        self.probes = np.full(self.candidates.size, probe, np.float32)

    def propose(self, frame: Array, count: int, random: Random) -> tuple[Array, Array]:
        self.likelihood.load(frame)
        log_ratios = self.likelihood.evaluate(self.centres[0], self.centres[1], self.probes)[0]
        evidence = np.empty_like(log_ratios)
        total = sampling.exponentiate(log_ratios, self.SOFTENING, evidence)[2]
        share = self.parameters.uniform_share
        evidence *= (1 - share) / (share * total)
        evidence += self.prior
        return self.draw(slice(None), evidence, count, random)
