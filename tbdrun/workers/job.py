"""What a worker needs in order to run batches, with no access to the files of the machine that sent it."""

import hashlib
import sys
import threading
import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from tbdrun.arrays import Array
from tbdrun.errors import RunError
from tbdrun.filters.shared.external.process import close_children
from tbdrun.parameters import plugins
from tbdrun.scenario.reader import load_scenario
from tbdrun.simulation.experiment import Columns, Experiment, Setting
from tbdrun.simulation.trial import Batch, Outcome, Trials
from tbdrun.simulation.world import Background
from tbdrun.version import RESULTS_VERSION
from tbdrun.workers.programs import ProgramFiles, program_files


class ExperimentBatch(NamedTuple):
    """Consecutive trials of one experiment."""

    point: int
    experiment: Experiment
    start: int
    stop: int

    @property
    def filters(self) -> tuple[str, ...]:
        return (self.experiment.label,)


class ExperimentOutcome(NamedTuple):
    """The results of an `ExperimentBatch`, with its wall time."""

    batch: ExperimentBatch
    trials: Columns
    seconds: float


AnyBatch = Batch | ExperimentBatch
AnyOutcome = Outcome | ExperimentOutcome


class BatchRunner:
    """A runner that keeps what it built for the last batch, since the next most likely needs the same."""

    def __init__(self) -> None:
        self._ready: dict[tuple[Any, ...], Any] = {}

    def run(self, batch: AnyBatch, setting: Setting) -> AnyOutcome:
        prepared = self.prepare(batch, setting)
        if isinstance(batch, Batch):
            outcome: Outcome = prepared.run(batch)
            return outcome
        began = time.perf_counter()
        trials = prepared(batch.start, batch.stop)
        return ExperimentOutcome(batch, trials, time.perf_counter() - began)

    def prepare(self, batch: AnyBatch, setting: Setting) -> Any:
        """Build and compile what a batch needs, without running it."""
        key = (batch.point, batch.filters if isinstance(batch, Batch) else batch.experiment)
        if key not in self._ready:
            self._ready.clear()  # first, so that two sets of filters are never in memory at once
            self._ready[key] = (
                _trials(batch, setting) if isinstance(batch, Batch) else batch.experiment.prepare(setting)
            )
        return self._ready[key]


def _trials(batch: Batch, setting: Setting) -> Trials:
    filters = setting.scenario.filters
    needed = {label: filters[label] for label in batch.filters or filters}
    trials = Trials(setting.scenario.model_copy(update={"filters": needed}), setting.background)
    trials.warm_up()
    return trials


@dataclass
class _Job:
    """A job as a worker holds it."""

    points: dict[int, tuple[dict[str, Any], Background | None, dict[str, ProgramFiles]]]
    folders: list[Any] = field(default_factory=list)  # of the programs that came with it
    settings: dict[int, Setting] = field(default_factory=dict)
    runner: BatchRunner = field(default_factory=BatchRunner)

    def run(self, batch: AnyBatch) -> AnyOutcome:
        if batch.point not in self.settings:
            data, background, programs = self.points[batch.point]
            for label, files in programs.items():
                if not files.is_here():
                    data["filters"][label] |= files.unpacked(self.folders)
            self.settings[batch.point] = Setting(load_scenario(data), background)
        return self.runner.run(batch, self.settings[batch.point])


_jobs: dict[str, _Job] = {}  # the one that this worker last ran
# Filters have state and CPU time is the process's, so the threads of a Dask worker take turns.
_one_at_a_time = threading.Lock()


def pack(settings: dict[int, Setting]) -> tuple[str, Array]:
    """Return a job's key and its bytes (n,). joblib maps a large array into memory and does not copy it."""
    classes: dict[str, Any] = {}
    names: set[str] = set()
    for scenario, _ in settings.values():
        for name, plugin in scenario.plugins().items():
            if name not in classes:
                classes[name] = plugin
                names.update(plugins.travelling_modules(plugin, scenario.python_path))
    modules = [sys.modules[name] for name in names if name in sys.modules]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        points = {
            index: (scenario.to_dict(), background, program_files(scenario))
            for index, (scenario, background) in settings.items()
        }
        data = cloudpickle.dumps((RESULTS_VERSION, classes, points))
    except Exception as error:
        raise RunError(f"Your classes cannot be sent to workers ({error}); run with --jobs 1.") from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return hashlib.sha256(data).hexdigest(), np.frombuffer(data, np.uint8)


def run_batch(key: str, job: Array, batch: AnyBatch) -> AnyOutcome:
    """Run a batch in a worker. `job` comes from `pack` in the same study, never from a file of the user's."""
    with _one_at_a_time:
        if key not in _jobs:
            version, classes, points = cloudpickle.loads(job.tobytes())
            if version != RESULTS_VERSION:
                raise RunError("A worker has a version of tbdrun whose results differ; install the same everywhere.")
            plugins.shipped.update(classes)
            _jobs.clear()
            _jobs[key] = _Job(points)
        return _jobs[key].run(batch)


def end_programs() -> None:
    """End the programs that this worker runs as filters, between two batches."""
    with _one_at_a_time:
        close_children()
