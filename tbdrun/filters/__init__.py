"""The filters, each in the file named after its type. A filter sees frames and its assumed model, never the truth."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Protocol

from tbdrun.filters.base import Estimate, Filter, FilterSpec
from tbdrun.filters.shared.several import MultiFilter, Track
from tbdrun.models.belief import Belief
from tbdrun.models.model import Model

__all__ = [
    "Estimate",
    "Filter",
    "MultiFilter",
    "Track",
    "build_filter",
    "warning_of_idle_keys",
    "why_times_must_be_even",
]

_BLURS = ("amplitude_blur", "place_blur", "path_blur")


class FilterSource(Protocol):
    """All that building a filter may know of a scenario."""

    @property
    def filters(self) -> Mapping[str, FilterSpec]: ...

    def belief(self, label: str) -> Belief: ...


def build_filter(scenario: FilterSource, label: str) -> Filter:
    spec = scenario.filters[label]
    built: Filter = spec.part_class(spec, Model(scenario.belief(label)))
    return built


def warning_of_idle_keys(scenario: FilterSource, label: str) -> str | None:
    """Whether a blur applies depends on the whole model, so a key that has no effect is no error."""
    spec = scenario.filters[label]
    if spec.type != "marginal_pf" or not any(getattr(spec, key) for key in _BLURS):
        return None
    idle = []
    with suppress(Exception):  # a real trial will meet the same fault, and name it
        built: Any = build_filter(scenario, label)
        idle = built.idle_keys
    return f"{label}: {' and '.join(idle)} cannot be used with this model, and had no effect." if idle else None


def why_times_must_be_even(scenario: FilterSource, label: str) -> str | None:
    spec = scenario.filters[label]
    motion = scenario.belief(label).motion
    if not spec.part_class.uses_motion:
        return None
    if motion.part_class.whole_cells:
        return f"{motion.type} moves by whole cells a frame"
    if spec.part_class.takes_uneven_times:
        return None
    return f"{spec.type} does not set takes_uneven_times" if spec.plugin else f"{spec.type} tabulates one step's motion"
