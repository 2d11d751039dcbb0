"""Where newborn particles go, each proposal in the file named after its type. Weights carry prior over proposal."""

from tbdrun.filters.births.base import Births, BirthSpec
from tbdrun.models.model import Model


def build_births(spec: BirthSpec, model: Model) -> Births:
    births: Births = spec.part_class(spec, model)
    return births
