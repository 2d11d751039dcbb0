"""The `birth` section of a filter."""

from typing import Annotated, Literal

from pydantic import Field, SerializeAsAny

from tbdrun.parameters.component import ComponentSpec, Family
from tbdrun.parameters.limits import CellCount, Rate


class BirthSpec(ComponentSpec):
    role = "birth proposal"


class UniformSpec(BirthSpec):
    """Draws from the prior."""

    type: Literal["uniform"]


class BrightCellsSpec(BirthSpec):
    cells: CellCount = Field(100, description="How many of the brightest cells to use.")


class BrightestSpec(BrightCellsSpec):
    """Draws uniformly within the brightest cells. As in the papers, births elsewhere are dropped."""

    type: Literal["brightest"]


class MixedSpec(BrightCellsSpec):
    """Draws a share from the prior and the rest within the brightest cells, so it drops nothing."""

    type: Literal["mixed"]
    uniform_share: Rate = Field(0.5, description="Share of births drawn from the prior.")


class GaussianMixtureSpec(BrightCellsSpec):
    """A Gaussian at each of the brightest cells, updated by one EKF step (Straka, Simandl and Dunik)."""

    type: Literal["gaussian_mixture"]
    nearby: int = Field(5, ge=1, le=31, description="Side of the square of cells in each EKF step.")
    uniform_share: float = Field(
        0.1, ge=0, lt=1, description="Share of births drawn from the prior, which bounds the weights."
    )


class MatchedSpec(BirthSpec):
    """Draws over the whole image, in step with the evidence for a target at each cell."""

    type: Literal["matched"]
    uniform_share: Rate = Field(0.1, description="Share of births drawn from the prior.")


BIRTHS = Family(BirthSpec, UniformSpec, BrightestSpec, MixedSpec, GaussianMixtureSpec, MatchedSpec)
AnyBirth = Annotated[BirthSpec, BIRTHS.whole(), SerializeAsAny()]
