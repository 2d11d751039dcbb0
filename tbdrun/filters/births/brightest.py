"""The papers' proposal."""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.filters.births.base import BrightCellsSpec, GuidedBirths
from tbdrun.numerics.random import Random


class BrightestBirths(GuidedBirths):
    """Draws uniformly within the brightest cells. As in the papers, births elsewhere are dropped."""

    Parameters = BrightCellsSpec

    def propose(self, frame: Array, count: int, random: Random) -> tuple[Array, Array]:
        chosen = self.brightest(self.view(frame))
        return self.draw(chosen, np.ones(chosen.size, np.float32), count, random)
