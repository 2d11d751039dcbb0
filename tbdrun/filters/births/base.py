"""What every birth proposal provides."""

import math
from abc import ABC, abstractmethod
from functools import reduce
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field, SerializeAsAny

from tbdrun.arrays import Array
from tbdrun.filters.kernels import proposals
from tbdrun.models.model import Model
from tbdrun.numerics.random import Random
from tbdrun.parameters.component import ComponentSpec, Family, Part
from tbdrun.parameters.limits import CellCount


class BirthSpec(ComponentSpec):
    role = "birth proposal"


class BrightCellsSpec(BirthSpec):
    cells: CellCount = Field(100, description="How many of the brightest cells to use.")


BIRTHS = Family(BirthSpec, "tbdrun.filters.births")
AnyBirth = Annotated[BirthSpec, BIRTHS.whole(), SerializeAsAny()]


class Births(Part, ABC):
    """An importance density for newborn particles. Their weights correct it to the birth prior."""

    role: ClassVar[str] = "birth proposal"

    def __init__(self, parameters: Any, model: Model) -> None:
        self.parameters = parameters
        self.model = model

    @abstractmethod
    def propose(self, frame: Array, count: int, random: Random) -> tuple[Array, Array | None]:
        """Return states (rows, count), and log(prior / proposal) as (count,), or None if it is 0."""


class BirthCells(NamedTuple):
    """Some cells, by their flat index in the grid of births, and the prior probability of a birth in each."""

    indices: Array
    prior: Array


class GuidedBirths(Births):
    """A proposal that depends on the frame.

    Its `candidates` are the flat indices of the cells that allow a birth, in a `grid` whose first cell is at `origin`.
    That is the frame, continued over the aliases on an axis that wraps. `frame_cells` are where they show in the frame.
    """

    def __init__(self, parameters: Any, model: Model) -> None:
        super().__init__(parameters, model)
        wraps = model.frame.periods > 0
        origin = np.where(wraps, np.floor(model.birth_low + 0.5), 0)
        self.grid = tuple(np.where(wraps, np.ceil(model.birth_high + 0.5) - origin, model.frame.shape).astype(int))
        self.origin = origin[:, None].astype(np.float32)
        self._box = np.column_stack([self.grid, model.birth_low - origin, model.birth_high - origin])
        # The cells' edges on each axis, cut to where a target can be born.
        edges = (np.clip(np.arange(size + 1) - 0.5, low, high) for size, low, high in self._box)
        areas = reduce(np.multiply.outer, map(np.diff, edges)).ravel()
        self.candidates = np.flatnonzero(areas)
        self.prior = (areas[self.candidates] / areas.sum()).astype(np.float32)
        self.everywhere = BirthCells(self.candidates, self.prior)
        self.centres = np.array(np.unravel_index(self.candidates, self.grid), np.float32) + self.origin
        self.frame_cells = np.ravel_multi_index(tuple(self.centres.astype(np.intp)), model.frame.shape, mode="wrap")
        self.is_whole_frame = np.array_equal(self.frame_cells, np.arange(math.prod(model.frame.shape)))

    def view(self, frame: Array) -> Array:
        """Return the frame as real values in which a target's own cell is its brightest."""
        return self.model.noise.linear_view(self.model.centred(frame)).frames

    def brightest(self, view: Array) -> Array:
        """Return the indices into `candidates` of the brightest cells of a `view` of the frame."""
        values = view.ravel() if self.is_whole_frame else view.take(self.frame_cells)
        return proposals.largest(values.astype(np.float32, copy=False), min(self.parameters.cells, values.size))

    def draw(self, chosen: BirthCells, probabilities: Array, count: int, random: Random) -> tuple[Array, Array]:
        """Return as `propose` does, with births allotted to `chosen` by `probabilities` and uniform in each cell."""
        positions = np.empty((len(self._box), count), np.float32)
        log_weights = np.empty(count, np.float32)
        lanes = random.lanes  # first, as the generator seeds them on first use
        offset = random.generator.random()
        proposals.scatter(chosen.indices, probabilities, chosen.prior, self._box, offset, lanes, positions, log_weights)
        if self.model.frame.wraps:
            positions += self.origin
        if not self.model.has_uniform_births:
            log_weights += np.asarray(self.model.log_birth_density(positions))
        return self.model.states_at(positions, random), log_weights
