"""What `track` does for batch filters: their default batch, their thresholds, and the search of the negated frames."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from tbdrun.arrays import Array
from tbdrun.filters import batch_times, threshold_for
from tbdrun.planning.aims import aims_of
from tbdrun.recordings.cleaning.spool import Frames, blocks
from tbdrun.scenario.scenario import Scenario

_LONGEST_DEFAULT = 1000  # frames in a built-in filter's batch, whose cost grows as their cube


def with_whole_batches(scenario: Scenario, count: int) -> Scenario:
    """Return the scenario with each batch filter's `batch` given, for a recording of `count` frames."""
    filters = dict(scenario.filters)
    for label, spec in filters.items():
        if batch := spec.batch_frames(count):
            if not (spec.is_users or getattr(spec, "batch", None)):
                batch = math.ceil(count / math.ceil(count / _LONGEST_DEFAULT))
            filters[label] = spec.model_copy(update={"batch": min(batch, count)})
    return scenario.model_copy(update={"filters": filters})


def thresholds_by_formula(scenario: Scenario, times: Array) -> dict[str, float]:
    """Return the thresholds for a rate that filters can compute, since simulating it takes thousands of batches."""
    levels = {}
    for label, aim in aims_of(scenario).items():
        if scenario.filters[label].batch_frames(times.size):
            frames = batch_times(scenario, label, times).size
            false_tracks = aim.per_frame * frames if aim.counts_tracks else -np.log1p(-aim.per_frame)
            if (level := threshold_for(scenario, label, false_tracks, times)) is not None:
                levels[label] = level
    return levels


@contextmanager
def negated(frames: Frames) -> Iterator[Iterable[Array]]:
    """Give the negated frames in chunks. Those in memory are negated in place for the length of the block."""
    if not isinstance(frames, np.ndarray):
        yield (-block for block in blocks(frames))
        return
    np.negative(frames, out=frames)
    try:
        yield [frames]
    finally:
        np.negative(frames, out=frames)
