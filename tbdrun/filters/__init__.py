"""The filters, each in the file named after its type. A filter sees frames and its assumed model, never the truth."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from tbdrun.arrays import Array
from tbdrun.filters.base import Estimate, Filter, FilterSpec
from tbdrun.filters.shared.batch import BatchFilter
from tbdrun.filters.shared.several import MultiFilter, Track
from tbdrun.models.belief import Belief
from tbdrun.models.model import Model

__all__ = [
    "BatchFilter",
    "Estimate",
    "Filter",
    "MultiFilter",
    "Track",
    "build_filter",
    "fixed_threshold",
    "warning_of_unused_keys",
    "why_times_must_be_even",
]

DEFAULT_FALSE_TRACKS = 0.1  # in a batch of ideal noise, for a batch filter that can say its own threshold


class FilterSource(Protocol):
    """All that building a filter may know of a scenario."""

    @property
    def filters(self) -> Mapping[str, FilterSpec]: ...

    @property
    def frames(self) -> int: ...

    def belief(self, label: str) -> Belief: ...


def build_filter(scenario: FilterSource, label: str) -> Filter:
    """Return a scenario's filter, built on the model that it assumes."""
    spec = scenario.filters[label]
    built: Filter = spec.part_class(spec, Model(scenario.belief(label)))
    return built


def fixed_threshold(scenario: FilterSource, label: str, times: Array | None = None) -> float:
    """Return a filter's threshold as a score, unless noise-only trials set it. `times` are those of a batch."""
    spec = scenario.filters[label]
    found = None if spec.threshold else threshold_for(scenario, label, DEFAULT_FALSE_TRACKS, times)
    return spec.fixed_threshold if found is None else found


def threshold_for(scenario: FilterSource, label: str, false_tracks: float, times: Array | None = None) -> float | None:
    """Return the score that so many false tracks pass in a batch of ideal noise, if the filter has a formula for it."""
    spec = scenario.filters[label]
    if not spec.batch_frames(scenario.frames):
        return None
    belief = scenario.belief(label)
    found: float | None = spec.part_class.threshold_for(spec, belief, batch_times(scenario, label, times), false_tracks)
    return found


def batch_times(scenario: FilterSource, label: str, times: Array | None = None) -> Array:
    """Return the times of a batch filter's first batch, from those of all frames if they are uneven."""
    every = scenario.belief(label).period * np.arange(scenario.frames) if times is None else times
    return np.asarray(every[: scenario.filters[label].batch_frames(every.size)])


def warning_of_unused_keys(scenario: FilterSource, label: str) -> str | None:
    """Return a warning if some of a filter's keys have no effect. The whole model decides that, so it is no error."""
    spec = scenario.filters[label]
    unused = spec.part_class.keys_without_effect(spec, scenario.belief(label))
    return f"{label}: {' and '.join(unused)} cannot be used with this model, and had no effect." if unused else None


def why_times_must_be_even(scenario: FilterSource, label: str) -> str | None:
    """Return why a filter cannot take unevenly spaced frames, or None if it can."""
    spec = scenario.filters[label]
    motion = scenario.belief(label).motion
    if not spec.part_class.uses_motion:
        return None
    if motion.part_class.whole_cells:
        return f"{motion.type} moves by whole cells a frame"
    if spec.part_class.takes_uneven_times or spec.batch_frames(scenario.frames):
        return None
    if spec.is_program:
        return f"a filter of type {spec.type} takes them only with `batch`"
    return f"{spec.type} does not set takes_uneven_times" if spec.plugin else f"{spec.type} tabulates one step's motion"
