"""The filters, each in the file named after its type. A filter sees frames and its assumed model, never the truth."""

from collections.abc import Mapping
from typing import Protocol

from tbdrun.filters.base import Estimate, Filter, FilterSpec
from tbdrun.models.belief import Belief
from tbdrun.models.model import Model

__all__ = ["Estimate", "Filter", "build_filter"]


class FilterSource(Protocol):
    """All that building a filter may know of a scenario."""

    @property
    def filters(self) -> Mapping[str, FilterSpec]: ...

    def belief(self, label: str) -> Belief: ...


def build_filter(scenario: FilterSource, label: str) -> Filter:
    spec = scenario.filters[label]
    built: Filter = spec.part_class(spec, Model(scenario.belief(label)))
    return built
