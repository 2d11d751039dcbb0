"""A proposal led by the likelihood ratio L at each cell's centre, in a defensive mixture with the prior.

q(cell) = uniform_share prior(cell) + (1 - uniform_share) L(cell)^0.8 / Σ L^0.8
"""

import numpy as np
from pydantic import Field

from tbdrun.arrays import Array
from tbdrun.filters.births.base import BirthSpec, GuidedBirths
from tbdrun.filters.kernels import proposals
from tbdrun.models.likelihood import Likelihood
from tbdrun.models.model import Model
from tbdrun.numerics.random import Random
from tbdrun.parameters.limits import Rate


class MatchedBirths(GuidedBirths):
    """Draws over the whole frame, by the likelihood ratio of a target at each cell."""

    class Parameters(BirthSpec):
        uniform_share: Rate = Field(0.1, description="Share of births drawn from the prior.")

    # The ratio at a cell's centre stands for the whole cell. That holds only for a faint target, so the probe is
    # never brighter than this, and the ratio is tempered by a power below 1.
    BRIGHTEST_PROBE_DB = 12.0
    TEMPERING = 0.8

    def __init__(self, parameters: Parameters, model: Model) -> None:
        super().__init__(parameters, model)
        core = tuple(max(size - 2, 3) for size in model.sensor.default_window())  # enough to rank the cells
        noise = model.noise.for_ranking()
        self.likelihood = Likelihood(model.sensor, noise, None if model.sensor.whole_cells else core)
        # Aliases share a cell of the frame, which is evaluated once.
        _, distinct, self._alias_of = np.unique(self.frame_cells, return_index=True, return_inverse=True)
        self.probe_positions = tuple(self.centres.take(distinct, axis=1))
        probe = min(model.amplitude, model.noise.amplitude(self.BRIGHTEST_PROBE_DB))
        self.probes = np.full(distinct.size, probe, np.float32)
        self._stamp = self.likelihood.stamp(probe) if self.is_whole_frame else None

    def by_candidate(self, values: Array) -> Array:
        """Return values at the `probe_positions` for each of the candidates."""
        return values.take(self._alias_of) if self.model.frame.wraps else values

    def propose(self, frame: Array, count: int, random: Random) -> tuple[Array, Array]:
        self.likelihood.load(frame)
        if self._stamp:
            evidence = self.likelihood.of_stamp(self._stamp)
        else:
            evidence = self.by_candidate(self.likelihood.evaluate(self.probe_positions, self.probes)[0])
        proposals.to_probabilities(evidence, self.TEMPERING, self.prior, self.parameters.uniform_share)
        return self.draw(self.everywhere, evidence, count, random)
