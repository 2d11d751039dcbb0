"""Running trials: simulate the frames, and show them to each filter."""

import sysconfig
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import ESTIMATE_SIZE, STATE, STATE_NAMES, STATE_SIZE, Array, X, Y, zero_filled
from tbdrun.errors import ProgramError, RunError
from tbdrun.models.target import Truth
from tbdrun.numerics.random import Random
from tbdrun.scenario.scenario import Scenario
from tbdrun.simulation.stepping import FilterOutput, Stepper
from tbdrun.simulation.tracks import Labelled, columns_of, nearest_targets
from tbdrun.simulation.world import Background, Kind, World, stream

_WARM_UP_FRAMES = 3
_NO_TRIAL = -1


class Batch(NamedTuple):
    """Consecutive trials of one point and kind, from `start` up to but not including `stop`."""

    point: int
    kind: Kind
    start: int
    stop: int
    filters: tuple[str, ...] | None = None  # their labels; by default all


@dataclass(frozen=True)
class Outcome:
    """A batch's results, trials first. After a `failure` it holds the trials before the one that failed."""

    batch: Batch
    present: Array  # (trials, frames)
    truth: Array  # (trials, STATE_SIZE, frames)
    estimates: Array  # (trials, filters, ESTIMATE_SIZE, frames)
    smoothed: Array  # (trials, filters, x and y, frames)
    cell_errors: Array  # (trials, filters, frames)
    cpu_seconds: Array  # (trials, filters, frames)
    seconds: float
    workload_seconds: float
    failure: str | None
    nearest: Array | None = None  # multi-target truth nearest each estimate: (trials, filters, STATE_SIZE, frames)
    tracks: dict[str, Array] | None = None  # columns, for the filters that keep them
    targets: dict[str, Array] | None = None  # the truth for those filters


class Trials:
    """The world and the filters of one point, built once and used for many trials."""

    def __init__(self, scenario: Scenario, background: Background | None = None) -> None:
        self.scenario = scenario
        with blame("Building the sensor and the noise"):
            self.world = World(scenario, background)
        self.steppers: dict[str, Stepper] = {}
        for label in scenario.filters:
            with blame(f"Building filter '{label}'"):
                self.steppers[label] = Stepper(scenario, label)

    def warm_up(self) -> None:
        """Compile or load the kernels now, so that no filter's CPU time includes that."""
        # A real trial will meet the fault of a user's class too, and name the trial.
        with suppress(RunError) if self.scenario.plugins() else nullcontext(), blame("Warming up"):
            truth = self.world.target.draw(self.scenario.frames, Random("warm-up"))
            shown = np.argsort(~truth.present, kind="stable")[: None if self.world.background else _WARM_UP_FRAMES]
            frames = self.world.frames(Truth(truth.present[shown], truth.states[:, shown]), Random(), Random())
            frames = frames[:_WARM_UP_FRAMES].reshape(-1, *self.world.model.sensor.frame_shape)
            for label in reversed(self.steppers):  # a second process may be compiling from the other end
                if not self.scenario.filters[label].is_program:
                    self.run_filter(label, Kind.TARGET, _NO_TRIAL, frames)

    def run(self, batch: Batch) -> Outcome:
        """Run a batch. A `RunError` ends it early, and is returned as the outcome's `failure`."""
        began = time.perf_counter()
        frames = self.scenario.frames
        labels = batch.filters or tuple(self.steppers)
        count = batch.stop - batch.start
        failure = None
        present = np.empty((count, frames), bool)
        truth = np.empty((count, STATE_SIZE, frames))
        estimates = np.empty((count, len(labels), ESTIMATE_SIZE, frames))
        cpu = np.empty((count, len(labels), frames))
        smoothed = np.full((count, len(labels), 2, frames), np.nan)
        is_multi_target = self.scenario.is_multi_target
        has_sets = [
            batch.kind.has_sets(self.scenario.filters[label].is_multi_track, is_multi_target) for label in labels
        ]
        tracks: list[Labelled] = []
        targets: list[Labelled] = []
        done = 0
        try:
            for trial in range(batch.start, batch.stop):
                drawn, data = self.simulate(batch.kind, trial)
                present[done] = drawn.present
                truth[done] = drawn.states
                for index, output in enumerate([self.run_filter(label, batch.kind, trial, data) for label in labels]):
                    estimates[done, index] = output.estimates
                    cpu[done, index] = output.cpu_seconds
                    if output.smoothed is not None:
                        smoothed[done, index] = output.smoothed[[X, Y]]
                    if has_sets[index]:
                        tracks.append(Labelled(trial, index, output.labelled_states))
                        targets.append(Labelled(trial, index, drawn.labelled_states))
                done += 1
        except RunError as error:
            failure = str(error)
        truth = truth[:done]
        estimates = estimates[:done]
        has_nearest = is_multi_target and targets and batch.kind is Kind.TARGET
        nearest = self._nearest(targets, estimates) if has_nearest else None
        errors = self._cell_errors(truth[:, None] if nearest is None else nearest, estimates)
        truth[:, self.world.model.missing_rows] = np.nan
        finished = batch._replace(stop=batch.start + done)
        seconds = time.perf_counter() - began
        return Outcome(
            finished,
            present[:done],
            truth,
            estimates,
            smoothed[:done],
            errors,
            cpu[:done],
            seconds,
            time_workload(),
            failure,
            nearest,
            self._columns(tracks) if tracks else None,
            self._columns(targets) if targets else None,
        )

    def simulate(self, kind: Kind, trial: int) -> tuple[Truth, Array]:
        """Return a trial's truth and its frames (frames, *cells)."""
        with blame(f"Simulating {self._describe(kind, trial)}"):
            return self.world.simulate(kind, trial)

    def run_filter(
        self,
        label: str,
        kind: Kind,
        trial: int,
        frames: Array | Iterable[Array],
        intervals: Array | None = None,
        tick: Callable[[int], None] | None = None,
        gains: Array | None = None,
    ) -> FilterOutput:
        """Run a filter on a trial's frames, whole or in chunks, with its stream for that trial. See `Stepper.run`.

        Only trials with a target are smoothed.
        """
        chunks = [frames] if isinstance(frames, np.ndarray) else frames
        random = stream(self.scenario, kind, trial, "filter", label)
        with blame(f"Filter '{label}' in {self._describe(kind, trial)}"):
            return self.steppers[label].run(random, chunks, intervals, tick, kind is Kind.TARGET, gains)

    def _describe(self, kind: Kind, trial: int) -> str:
        which = "" if kind is Kind.TARGET else f"noise-only ({kind.value}) "
        return f"{which}trial {trial} (seed {self.scenario.seed}, {self.scenario.snr_db:g} dB)"

    def _nearest(self, targets: list[Labelled], estimates: Array) -> Array:
        """Return the true state nearest to each estimate, as (trials, filters, STATE_SIZE, frames)."""
        states = estimates[:, :, STATE]
        pairs = zip(targets, states.reshape(-1, *states.shape[2:]), strict=True)
        found = [nearest_targets(one.labelled_states, own, self.world.model.sensor) for one, own in pairs]
        nearest = np.reshape(found, states.shape)
        nearest[:, :, self.world.model.missing_rows] = np.nan
        return nearest

    def _columns(self, found: list[Labelled]) -> dict[str, Array]:
        columns = columns_of(found, self.world.model.sensor)
        for row in self.world.model.missing_rows:
            columns[STATE_NAMES[row]][:] = np.nan
        return columns

    def _cell_errors(self, truth: Array, estimates: Array) -> Array:
        """Return the distance in cells from each estimate to the truth, as (trials, filters, frames)."""
        model = self.world.model

        def to_cells(states: Array) -> Array:
            rows = np.moveaxis(states, -2, 0)
            cells = model.sensor.to_cells(zero_filled(rows.reshape(STATE_SIZE, -1)))
            return cells.reshape(model.frame.axes, *rows.shape[1:])

        return model.frame.distance(to_cells(estimates[:, :, STATE]), to_cells(truth))


@contextmanager
def blame(doing: str) -> Iterator[None]:
    """Turn an exception, which is most likely in a user's own class, into a message that says where it was."""
    try:
        yield
    except RunError:
        raise
    except ProgramError as error:
        raise RunError(f"{doing} failed {error}") from None
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        libraries = (str(Path(__file__).parents[1]), *map(sysconfig.get_path, ("stdlib", "purelib")))
        own = [frame for frame in frames if not frame.filename.startswith(libraries)]
        origin = (own or frames)[-1]
        file = "" if origin.filename.startswith("<") else f"{origin.filename}, "  # code sent to a worker has none
        where = f"{file}line {origin.lineno}, in {origin.name}"
        raise RunError(f"{doing} raised {type(error).__name__}: {error} ({where}).") from error


def time_workload() -> float:
    """Return the CPU seconds of a fixed reference workload, by which CPU times compare between machines."""
    values = np.linspace(0, 1, 20_000, dtype=np.float32)
    order = np.arange(values.size) * 7919 % values.size
    cpu_seconds = []
    wall_seconds = []
    for _ in range(3):
        cpu_began = time.process_time()
        wall_began = time.perf_counter()
        for _ in range(8):
            np.exp(values.take(order) * values).cumsum()
        cpu_seconds.append(time.process_time() - cpu_began)
        wall_seconds.append(time.perf_counter() - wall_began)
    return min(cpu_seconds) or min(wall_seconds)  # on Windows the CPU clock ticks only every 15.6 ms
