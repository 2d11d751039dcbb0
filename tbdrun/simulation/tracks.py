"""The labelled tracks and targets of trials, as flat columns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import STATE_NAMES, STATE_SIZE, Array, LabelledStates, zero_filled
from tbdrun.metrics.sets import POSITION_COLUMNS
from tbdrun.models.sensors import Sensor


class Labelled(NamedTuple):
    """The labelled states of one filter's tracks, or of the true targets, in one trial."""

    trial: int
    filter: int  # its index among those of the batch
    labelled_states: LabelledStates


def columns_of(found: Sequence[Labelled], sensor: Sensor) -> dict[str, Array]:
    """Return columns (entries,), with each entry's position in cells so that it can be scored without the sensor."""
    sizes = [len(one.labelled_states.frames) for one in found]
    frames, labels, scores, states = map(
        np.hstack, zip(LabelledStates.none(), *(one.labelled_states for one in found), strict=True)
    )
    positions = np.zeros((len(POSITION_COLUMNS), frames.size))
    positions[: len(sensor.shape)] = sensor.frame_geometry.wrapped(sensor.to_cells(zero_filled(states)))
    return {
        "filter": np.repeat(np.array([one.filter for one in found], np.int64), sizes),
        "trial": np.repeat(np.array([one.trial for one in found], np.int64), sizes),
        "frame": frames,
        "label": labels,
        "score": scores,
        **dict(zip(STATE_NAMES, states, strict=True)),
        **dict(zip(POSITION_COLUMNS, positions, strict=True)),
    }


def nearest_targets(targets: LabelledStates, estimates: Array, sensor: Sensor) -> Array:
    """Return the true state nearest in the image to each estimate. Both are (5, frames)."""
    nearest = np.full((STATE_SIZE, estimates.shape[1]), np.nan)
    estimated = sensor.to_cells(zero_filled(estimates))[:, targets.frames]
    steps = sensor.frame_geometry.difference(sensor.to_cells(zero_filled(targets.states)), estimated)
    order = np.lexsort((np.square(steps).sum(axis=0), targets.frames))
    frames, first = np.unique(targets.frames[order], return_index=True)
    nearest[:, frames] = targets.states[:, order[first]]
    return nearest
