"""Frames in and out: one simulated trial, and a filter that takes frames as they come."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tbdrun.api.settings import with_options
from tbdrun.arrays import STATE_NAMES, Array, X
from tbdrun.errors import InputError
from tbdrun.files import output_file
from tbdrun.filters import Estimate, MultiFilter, Track, why_times_must_be_even
from tbdrun.planning.aims import aims_of
from tbdrun.planning.plan import make_points
from tbdrun.scenario.reader import Source, load_scenario
from tbdrun.simulation.stepping import Stepper
from tbdrun.simulation.trial import blame
from tbdrun.simulation.world import Kind, World, stream
from tbdrun.workers.memory import workers_that_fit


def generate(
    scenario: Source,
    out: str | os.PathLike[str] | None = None,
    *,
    snr_db: float | None = None,
    trial: int = 0,
    seed: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    noise_only: bool = False,
) -> dict[str, Array]:
    """Return the `frames` that a study shows its filters in this trial, with `present`, `true_x` and the like.

    `frames` is (frames, *cells). The others are (frames,) or, with `targets`, (targets, frames). `out` names an .npz
    file to write them to.
    """
    if trial < 0:
        raise InputError(f"--trial: should be 0 or more, not {trial}.")
    if out is not None and Path(out).suffix.lower() != ".npz":
        raise InputError(f"--out {out}: should end in .npz.")
    settings = with_options(overrides, seed=seed)
    point = make_points(load_scenario(scenario, settings), None if snr_db is None else [snr_db])[0]
    workers_that_fit([point.scenario.model_copy(update={"filters": {}})], 1, 1)
    with blame(f"Simulating trial {trial} (seed {point.scenario.seed})"):
        world = World(point.scenario, point.background)
        truth, frames = world.simulate(Kind.NOISE if noise_only else Kind.TARGET, trial)
    states = (
        truth.labelled_states.by_label(len(frames)).swapaxes(0, 1) if point.scenario.is_multi_target else truth.states
    )
    arrays = {"frames": frames, "present": ~np.isnan(states[X])}
    arrays |= {
        f"true_{name}": states[row] for row, name in enumerate(STATE_NAMES) if row not in world.model.missing_rows
    }
    if out is not None:
        with output_file(Path(out)) as scratch, scratch.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)
    return arrays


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
        self.reset()

    def reset(self) -> None:
        """Forget all frames. The filter then draws the random numbers of trial 0 of a study."""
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
        estimates, _ = self._stepper.advance(values[None], self._interval_to(time))
        estimate = Estimate(*estimates[:, 0].tolist())
        if isinstance(self._filter, MultiFilter):
            self.tracks = self._filter.latest_tracks()
            self._filter.take_tracks()  # so that none pile up
        else:
            self.tracks = [Track(0, **{name: getattr(estimate, name) for name in Track._fields[1:]})]
        return estimate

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
