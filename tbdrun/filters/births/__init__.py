"""Where newborn particles go. Every weight carries prior over proposal."""

from tbdrun.filters.births.base import Births, UniformBirths
from tbdrun.filters.births.cells import BrightestBirths, MatchedBirths, MixedBirths
from tbdrun.filters.births.gaussian_mixture import GaussianMixtureBirths
from tbdrun.models.model import Model
from tbdrun.scenario.births import BirthSpec

_PROPOSALS: dict[str, type[Births]] = {
    "uniform": UniformBirths,
    "brightest": BrightestBirths,
    "mixed": MixedBirths,
    "matched": MatchedBirths,
    "gaussian_mixture": GaussianMixtureBirths,
}


def build_births(spec: BirthSpec, model: Model) -> Births:
    return _PROPOSALS[spec.type](spec, model)
