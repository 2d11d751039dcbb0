"""How a target's echo varies: its Swerling power, how often that is drawn, and its phase."""

from typing import Literal, NamedTuple

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.kernels import prior
from tbdrun.numerics.random import Random

Fluctuation = Literal["steady", "swerling1", "swerling3"]
Draw = Literal["cell", "frame", "trial"]
Phase = Literal["zero", "random"]

_SHAPES = {"steady": 0, "swerling1": 1, "swerling3": 2}


class Echo(NamedTuple):
    fluctuation: str = "steady"
    draw: str = "cell"
    phase: str = "zero"

    @property
    def shape(self) -> int:
        """Of the gamma law of the power; 0 for a steady target."""
        return _SHAPES[self.fluctuation]

    def shape_by(self, draw: Draw) -> int:
        """The same, if the power is drawn this often, and otherwise 0."""
        return self.shape if self.draw == draw else 0

    @property
    def hides_phase(self) -> bool:
        """A power that is drawn for each cell comes with a phase of its own."""
        return self.phase == "random" or bool(self.shape_by("cell"))

    def fade(self, amplitudes: Array, random: Random) -> Array:
        """Float32 amplitudes, each with a power drawn around its own."""
        return prior.fade(np.ascontiguousarray(amplitudes, np.float32), self.shape, random.lanes)

    def gain_levels(self, count: int) -> Array:
        """Equally likely factors that stand for those of `fade`."""
        from scipy.special import gammaincinv  # slow to import, and only the grid filters come here

        return np.asarray(np.sqrt(gammaincinv(self.shape, (np.arange(count) + 0.5) / count) / self.shape))

    def vary(self, signal: Array, random: Random, is_complex: bool, looks: int = 1) -> Array:
        """The signal of some frames with its powers drawn, and in complex frames its phases. It may be overwritten.

        A power that is drawn for each cell is drawn for each look at it.
        """
        each_frame = (len(signal), *[1] * (signal.ndim - 1))
        if shape := looks * self.shape_by("cell"):
            lit = np.flatnonzero(signal != 0)
            signal.flat[lit] *= np.sqrt(random.generator.gamma(shape, 1 / shape, lit.size))
        elif shape := self.shape_by("frame"):
            signal *= np.sqrt(random.generator.gamma(shape, 1 / shape, each_frame))
        if not (is_complex and self.hides_phase):
            return signal  # without a phase in the frames, the noise's own makes the target's of no account
        turns = random.generator.random(signal.shape if self.shape_by("cell") else each_frame, np.float32)
        return np.asarray(signal * np.exp(np.complex64(2j * np.pi) * turns))


STEADY = Echo()
