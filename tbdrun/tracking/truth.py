"""The true targets of a recording, and each filter's answers beside them."""

from pathlib import Path

import numpy as np

from tbdrun.arrays import STATE_NAMES, STATE_SIZE, VX, VY, Array, LabelledStates, X, zero_filled
from tbdrun.errors import InputError
from tbdrun.metrics.sets import Rules, score_sets
from tbdrun.models.frame import FrameGeometry
from tbdrun.models.sensors import Sensor
from tbdrun.recordings.formats.reading import RecordingInfo
from tbdrun.recordings.formats.truth import read_truth
from tbdrun.simulation.tracks import Labelled, columns_of, nearest_targets
from tbdrun.store.columns import truth_columns


class RecordedTruth:
    """The true targets of a recording.

    `states` is (targets, 5, frames in use), with NaN where a value is not given or a target is out of view.
    """

    def __init__(
        self, path: Path, recording: RecordingInfo, sensor: Sensor, is_multi_track: bool, notes: list[str]
    ) -> None:
        """Read the truth file. `sensor` covers the whole recording, before any crop."""
        self.sensor = sensor
        given = read_truth(path, ("x", "y")[: sensor.axes], recording.whole_shape[0], notes, is_multi_track)
        first_frame, *first_cells = recording.origin
        count, *size = recording.shape
        self.states = np.full((len(given["x"]), STATE_SIZE, count), np.nan)
        for name, values in given.items():
            self.states[:, STATE_NAMES.index(name)] = values[:, first_frame : first_frame + count]

        axes = len(sensor.shape)
        positions = self.cells() - np.array((0, *first_cells)[-axes:])[:, None]
        listed = ~np.isnan(self.states[:, X])
        in_use = FrameGeometry((1, *size)[-axes:])
        outside = listed & ~np.array([in_use.contains(np.nan_to_num(target)) for target in positions])
        if listed.any() and (outside == listed).all():
            raise InputError(
                f"{path}: every position lies outside the image. Give x and y in {sensor.unit}, in the whole recording."
            )
        if outside.any() or not listed.any(axis=0).all():
            notes.append(
                f"{path}: {np.sum(~listed.any(axis=0)):,} frames have no position and {outside.sum():,} one outside "
                "the image; they count as frames with no target."
            )
        self.states.swapaxes(1, 2)[outside] = np.nan

    def cells(self) -> Array:
        """Return the true cells as (targets, axes, frames). A velocity axis is NaN if the truth gives no velocity."""
        sensor = self.sensor
        cells = np.array(
            [sensor.frame_geometry.wrapped(sensor.to_cells(zero_filled(states))) for states in self.states]
        )
        np.moveaxis(cells, 1, 0)[:, np.isnan(self.states[:, X])] = np.nan
        if self._lacking()[[VX, VY][: sensor.axes]].any() and (len(sensor.shape) > 2 or sensor.axes == 1):
            cells[:, sensor.jacobian[:, [VX, VY]].any(axis=1)] = np.nan
        return cells

    def columns(self, estimates: Array) -> dict[str, Array]:
        """Return the truth columns as (filters, frames), for the targets nearest `estimates` (filters, 5, frames)."""
        targets = self._sightings()
        truths = np.array([nearest_targets(targets, self._as_given(states), self.sensor) for states in estimates])
        errors = []
        for truth, states in zip(truths, map(zero_filled, estimates), strict=True):
            # Where the image also sees a velocity that the truth does not give, only the position is judged.
            true_states = np.where(np.isnan(truth) & ~np.isnan(truth[X]), states, truth)
            errors.append(self.sensor.frame_geometry.distance(*map(self.sensor.to_cells, (states, true_states))))
        return {
            "present": ~np.isnan(truths[:, X]),
            **truth_columns(truths.swapaxes(0, 1)),
            "cell_error": np.array(errors),
        }

    def score(self, tracks: LabelledStates, threshold: float, rules: Rules) -> dict[str, Array]:
        """Return the multi-target metrics of one filter's tracks, each as (frames,)."""
        both = (tracks._replace(states=self._as_given(tracks.states)), self._sightings())
        own, true = (columns_of([Labelled(0, 0, one)], self.sensor) for one in both)
        return score_sets(own, true, self.states.shape[-1], threshold, rules)

    def _sightings(self) -> LabelledStates:
        each = map(LabelledStates.of_one, self.states)
        return LabelledStates.join([one._replace(labels=one.labels + label) for label, one in enumerate(each)])

    def _lacking(self) -> Array:
        """Return, for each row of a state, whether the truth never gives it."""
        return np.asarray(np.isnan(self.states).all(axis=(0, 2)))

    def _as_given(self, states: Array) -> Array:
        return np.where(self._lacking()[:, None], np.nan, states)
