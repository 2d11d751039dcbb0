"""The target's fluctuation model: its Swerling case, how often its power is drawn, and its phase.

A fluctuating target's power is its mean times a gamma variable of mean 1 and shape m. Swerling 1 is m = 1 (exponential)
and Swerling 3 is m = 2 (chi-square with four degrees of freedom). A steady target, Swerling 0, is written m = 0.

Swerling 2 and 4 draw those powers anew in each of a frame's L looks. The sum of the looks depends only on their mean
power, so that is one draw for the frame, with the shape m L.
"""

from typing import Literal, NamedTuple

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.kernels import prior
from tbdrun.numerics.random import Random

Fluctuation = Literal["steady", "swerling0", "swerling1", "swerling2", "swerling3", "swerling4"]
Draw = Literal["cell", "frame", "trial"]
Phase = Literal["zero", "random"]

_SHAPES = {"steady": 0, "swerling1": 1, "swerling3": 2}
LOOK_TO_LOOK = {"swerling2": "swerling1", "swerling4": "swerling3"}  # and the case of one look


class Echo(NamedTuple):
    """A target's fluctuation and phase model, from the keys `fluctuation`, `fluctuation_draw` and `phase`."""

    fluctuation: str = "steady"
    draw: str = "cell"
    phase: str = "zero"
    draws: int = 1  # independent powers, of which a frame's is the mean

    @classmethod
    def of(cls, fluctuation: str, draw: str, phase: str, looks: int) -> "Echo":
        """Return the model that the keys describe, in frames of this many looks."""
        if fluctuation in LOOK_TO_LOOK:
            return cls(LOOK_TO_LOOK[fluctuation], "frame", phase, looks)
        return cls("steady" if fluctuation == "swerling0" else fluctuation, draw, phase)

    @property
    def shape(self) -> int:
        """The shape m of the gamma distribution of the power, or 0 for a steady target."""
        return _SHAPES[self.fluctuation] * self.draws

    def shape_by(self, draw: Draw) -> int:
        """Return `shape` if the power is drawn once for each `draw`, and otherwise 0."""
        return self.shape if self.draw == draw else 0

    @property
    def hides_phase(self) -> bool:
        """Whether the phase is unknown. A power that is drawn for each cell comes with a random phase of its own."""
        return self.phase == "random" or bool(self.shape_by("cell"))

    def fade(self, amplitudes: Array, random: Random) -> Array:
        """Return the amplitudes (n,) in float32, each with a power drawn about its mean."""
        if self.draws > 1:
            gains = random.generator.standard_gamma(self.shape, amplitudes.size, np.float32) / self.shape
            return np.asarray(amplitudes * np.sqrt(gains), np.float32)
        return prior.fade(np.ascontiguousarray(amplitudes, np.float32), self.shape, random.lanes)

    def gain_levels(self, count: int) -> Array:
        """Return equally likely amplitude gains, as (count,): the quantiles of those that `fade` draws."""
        from scipy.special import gammaincinv  # slow to import, and only the grid filters come here

        return np.asarray(np.sqrt(gammaincinv(self.shape, (np.arange(count) + 0.5) / count) / self.shape))

    def vary(self, signal: Array, random: Random, is_complex: bool, looks: int = 1) -> Array:
        """Return the signal (frames, *cells) with its powers drawn, and in complex frames its phases.

        `signal` may be overwritten. A power that is drawn for each cell is drawn for each look at it.
        """
        each_frame = (len(signal), *[1] * (signal.ndim - 1))
        if shape := looks * self.shape_by("cell"):
            lit = np.flatnonzero(signal != 0)
            signal.flat[lit] *= np.sqrt(random.generator.gamma(shape, 1 / shape, lit.size))
        elif shape := self.shape_by("frame"):
            signal *= np.sqrt(random.generator.gamma(shape, 1 / shape, each_frame))
        if not (is_complex and self.hides_phase):
            return signal  # the noise is circular, so after detection the target's phase does not matter
        turns = random.generator.random(signal.shape if self.shape_by("cell") else each_frame, np.float32)
        return np.asarray(signal * np.exp(np.complex64(2j * np.pi) * turns))


STEADY = Echo()
