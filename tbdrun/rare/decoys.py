"""The names of decoys. They are plain values, so that they can be sent to a worker, hashed and stored."""

from enum import StrEnum
from typing import NamedTuple


class Shape(StrEnum):
    """What a decoy does to one frame."""

    TARGET = "target"  # adds the sensor's response
    CELL = "cell"  # adds to one cell
    BLOCK = "block"  # adds to three cells on each axis
    FRAME = "frame"  # adds to every cell
    TARGET_GAIN = "target gain"  # multiplies the noise power under the response, as a Swerling target does
    CELL_GAIN = "cell gain"
    FRAME_GAIN = "frame gain"
    SMALL_RING = "small ring"  # a bright cell among quiet ones, which is what fools a CFAR detector
    LARGE_RING = "large ring"
    TARGET_RING = "target ring"
    MATCHED_HIT = "matched hit"  # the same for a detector behind a matched filter


class Gait(StrEnum):
    """How a decoy gets from frame to frame."""

    FLASH = "flash"  # lasts one frame
    STILL = "still"
    STRAIGHT = "straight"  # moves as the filter assumes: in a line, or by its random walk
    BENDING = "bending"  # now and then takes a new velocity
    WANDERING = "wandering"  # takes a new one in every frame
    LOOSE = "loose"  # bends, may be a cell a frame too fast, and skips frames, as a gate and M-of-N allow
    CHASING = "chasing"  # has no path of its own, and begins with its chase


class Appearance(NamedTuple):
    shape: Shape
    strength: float  # an amplitude, or the log of a gain; below zero the decoy is dark
    points: int = 1  # places a cell on each axis
    steady: bool = False  # a ring's bright cell has less noise, as one has that only just passes a threshold
    spins: bool = False  # it has a new phase in each complex frame


class Chase(NamedTuple):
    """Frames in which a decoy appears where the filter expects its target."""

    frames: float  # on average
    reach: float  # how many cells it may be from there


class Decoy(NamedTuple):
    appearance: Appearance
    gait: Gait
    life: float  # the frames that it needs to gather its evidence
    flare: Appearance | None = None  # of one more frame, with which it ends
    chase: Chase | None = None  # after its life, and before its flare


class Mixture(NamedTuple):
    """A trial holds at most one decoy, which is chosen by these shares. What they leave of 1 is plain noise."""

    decoys: tuple[Decoy, ...]
    shares: tuple[float, ...]

    @property
    def plain(self) -> float:
        return max(1 - sum(self.shares), 0.0)
