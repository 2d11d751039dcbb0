"""A filter that takes frames as they come."""

import math
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tbdrun.errors import InputError
from tbdrun.filters import Estimate, MultiFilter, Track, why_times_must_be_even
from tbdrun.filters.shared.external.adapter import ExternalFilter
from tbdrun.planning.aims import aims_of
from tbdrun.scenario.reader import Source, load_scenario
from tbdrun.simulation.stepping import Stepper
from tbdrun.simulation.trial import blame
from tbdrun.simulation.world import Kind, stream


class Tracker:
    """One of a scenario's filters, stepped a frame at a time, for live data.

    Frames are taken as they are, in the scenario's noise units. A NaN cell carries no evidence.
    """

    def __init__(self, scenario: Source, filter: str | None = None, *, overrides: Mapping[str, Any] | None = None):
        """Build the filter whose label is `filter`, by default the scenario's first."""
        self._scenario = load_scenario(scenario, overrides, None if filter is None else [filter])
        self._label, spec = next(iter(self._scenario.filters.items()))
        if self._scenario.sensor.cells is None:
            raise InputError("sensor.cells: is required; give the frame size in `overrides`.")
        if spec.batch_frames(self._scenario.frames):
            raise InputError(f"{self._label}: a batch filter cannot answer a frame at a time. Use tbdrun.track.")
        if self._label in aims_of(self._scenario):
            raise InputError(
                f"{self._label}: a live filter needs its threshold as a score; take it from a study's summary."
            )
        self.threshold: float = spec.fixed_threshold
        self._stepper = Stepper(self._scenario, self._label)
        self._filter = self._stepper.filter
        if isinstance(self._filter, ExternalFilter):
            self._filter.keep_own_child()
        self.reset()

    def reset(self) -> None:
        """Forget all frames. The filter then draws the random numbers of trial 0 of a study."""
        with self._explained():
            self._stepper.start(stream(self._scenario, Kind.TARGET, 0, "filter", self._label))
        self._time: float | None = None
        self.tracks: list[Track] = []

    def step(self, frame: ArrayLike, time: float | None = None) -> Estimate:
        """Return the estimate after this frame. A target is declared when its `score` is above `threshold`.

        It is that of the strongest track, and `tracks` then lists them all.

        `time` is in the units of the scenario's `period`. Without it, the frame comes one period after the last.
        """
        values, model = np.asarray(frame), self._filter.model
        if values.shape != model.sensor.frame_shape:
            raise InputError(f"The frame has the shape {values.shape}, and the sensor {model.sensor.frame_shape}.")
        wants_complex = model.noise.frame_kind == "complex"
        if values.dtype.kind not in ("c" if wants_complex else "iuf"):
            raise InputError(
                f"The frame holds {values.dtype}, and the noise model takes {model.noise.frame_kind} values."
            )
        values = values.astype(np.complex64 if wants_complex else np.float32)
        values[~np.isfinite(values)] = np.nan
        interval = self._interval_to(time)
        with self._explained():
            estimates, _ = self._stepper.advance(values[None], interval)
        estimate = Estimate(*estimates[:, 0].tolist())
        if isinstance(self._filter, MultiFilter) and self._stepper.spec.is_multi_track:
            self.tracks = self._filter.latest_tracks()
            self._filter.take_tracks()  # so that none pile up
        else:
            self.tracks = [Track(0, **{name: getattr(estimate, name) for name in Track._fields[1:]})]
        return estimate

    def _explained(self) -> AbstractContextManager[None]:
        """Return a context that explains a program's failure. A class of the user's raises its own exceptions."""
        return blame(f"Filter '{self._label}'") if self._stepper.spec.is_program else nullcontext()

    def _interval_to(self, time: float | None) -> float:
        """Move the clock on to a frame's time, and return the interval since the last frame, in periods."""
        period = self._scenario.period
        if time is None:
            self._time = None if self._time is None else self._time + period
            return 1.0
        interval = 1.0 if self._time is None else (time - self._time) / period
        if not (math.isfinite(time) and interval > 0):
            raise InputError(f"time: should be a number that rises from frame to frame, not {time} after {self._time}.")
        if math.isclose(interval, 1, rel_tol=1e-4) or not self._filter.uses_motion:
            interval = 1.0
        elif reason := why_times_must_be_even(self._scenario, self._label):
            raise InputError(f"{self._label}: cannot follow uneven times, as {reason}. Leave out `time`.")
        self._time = time
        return interval
