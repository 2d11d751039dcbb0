"""What every motion provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import SerializeAsAny

from tbdrun.arrays import Array
from tbdrun.numerics.random import Random
from tbdrun.parameters.base import Problem
from tbdrun.parameters.component import ComponentSpec, Family, Part

if TYPE_CHECKING:
    from tbdrun.models.belief import Belief


class MotionSpec(ComponentSpec):
    role = "motion"


MOTIONS = Family(MotionSpec, "tbdrun.models.motion")
AnyMotion = Annotated[MotionSpec, MOTIONS.whole(), SerializeAsAny()]


class Walk(NamedTuple):
    """Steps of whole cells in some `rows` of the state: each one's `drift`, plus -1, 0 or +1."""

    rows: list[int]
    drift: Array
    p_back: float
    p_forward: float


class Motion(Part, ABC):
    """To second order, x, vx, y, vy become `transition` times them, plus `shift`, plus noise of `covariance`."""

    role: ClassVar[str] = "motion"
    has_velocity: ClassVar[bool] = True
    whole_cells: ClassVar[bool] = False  # whether it keeps a target on the centres of cells

    extra_rows: tuple[str, ...] = ()  # the names of its own rows in a particle, below the common ones; born as 0
    walk: Walk | None = None  # the exact law of a step, where it moves by whole cells
    transition: Array
    shift: Array
    covariance: Array

    def __init__(self, parameters: Any, axes: int, period: float) -> None:
        """`axes` is 1 where the state is x and vx alone."""
        self.parameters = parameters
        self.axes = axes
        self.period = period

    @classmethod
    def find_conflicts(cls, parameters: Any, belief: "Belief") -> Iterator[Problem]:
        if cls.whole_cells != belief.sensor.part_class.whole_cells:
            yield (
                (),
                f"{parameters.type} does not go with the {belief.sensor.type} sensor: lattice takes random_walk, which "
                "moves by whole cells, and every other sensor takes constant_velocity",
            )

    @classmethod
    def find_start_conflicts(cls, top_speed: float) -> Iterator[Problem]:
        """Why a target that starts at up to this speed cannot move in this way."""
        yield from ()

    @abstractmethod
    def advance(self, states: Array, random: Random) -> None:
        """Move float32 particles (state rows, n) on by one frame, in place."""

    @abstractmethod
    def path(self, start: Array, frames: int, generator: np.random.Generator) -> Array:
        """One target's x, vx, y, vy in float64, as (4, frames), beginning with `start`."""
