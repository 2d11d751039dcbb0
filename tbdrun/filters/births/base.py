"""What every birth proposal provides."""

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
    role: ClassVar[str] = "birth proposal"

    def __init__(self, parameters: Any, model: Model) -> None:
        self.parameters = parameters
        self.model = model

    @abstractmethod
    def propose(self, frame: Array, count: int, random: Random) -> tuple[Array, Array | None]:
        """States (state rows, count), and log(prior / proposal) for each unless it is 0."""


class Cells(NamedTuple):
    """Some cells, by their index in the flattened frame, and the prior's chance of a birth in each."""

    indices: Array
    prior: Array


class GuidedBirths(Births):
    """A proposal that looks at the frame. Cells go by their index in the flattened frame."""

    def __init__(self, parameters: Any, model: Model) -> None:
        super().__init__(parameters, model)
        # The cells' edges on each axis, cut to where a target can be born.
        edges = tuple(
            np.clip(np.arange(size + 1) - 0.5, low, high)
            for size, low, high in zip(model.sensor.shape, model.birth_low, model.birth_high, strict=True)
        )
        areas = reduce(np.multiply.outer, map(np.diff, edges)).ravel()
        self.candidates = np.flatnonzero(areas)
        self.prior = (areas[self.candidates] / areas.sum()).astype(np.float32)
        self.everywhere = Cells(self.candidates, self.prior)
        self._box = np.column_stack([model.sensor.shape, model.birth_low, model.birth_high]).astype(np.float64)

    def view(self, frame: Array) -> Array:
        return self.model.noise.linear_view(self.model.centred(frame)).frames

    def brightest(self, view: Array) -> Array:
        """Positions in `candidates` of the brightest cells of a `view` of the frame."""
        values = view.ravel() if self.candidates.size == view.size else view.take(self.candidates)
        return proposals.largest(values.astype(np.float32, copy=False), min(self.parameters.cells, values.size))

    def draw(self, chosen: Cells, chances: Array, count: int, random: Random) -> tuple[Array, Array]:
        """Share the births among the `chosen` cells by their `chances`, uniformly within each cell."""
        cells = np.empty((len(self._box), count), np.float32)
        log_weights = np.empty(count, np.float32)
        lanes = random.lanes  # first, as the generator seeds them on first use
        offset = random.generator.random()
        proposals.scatter(chosen.indices, chances, chosen.prior, self._box, offset, lanes, cells, log_weights)
        if not self.model.has_uniform_births:
            log_weights += np.asarray(self.model.log_birth_density(cells))
        return self.model.states_at(cells, random), log_weights
