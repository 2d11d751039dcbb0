"""What a worker needs in order to run batches, with no access to the files of the machine that sent it."""

import hashlib
import sys
import threading
import time
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import cloudpickle
import numpy as np

from tbdrun.arrays import Array
from tbdrun.errors import RunError
from tbdrun.parameters import plugins
from tbdrun.scenario.reader import load_scenario
from tbdrun.scenario.scenario import Scenario
from tbdrun.simulation.trial import Batch, Outcome, Trials
from tbdrun.simulation.world import Background
from tbdrun.version import RESULTS_VERSION

if TYPE_CHECKING:
    from tbdrun.rare.trials import Stage, Weighted, WeightedTrials


class Setting(NamedTuple):
    scenario: Scenario
    background: Background | None


class WeightedBatch(NamedTuple):
    point: int
    label: str
    stage: "Stage"
    start: int
    stop: int

    @property
    def filters(self) -> tuple[str, ...]:
        return (self.label,)


class WeightedOutcome(NamedTuple):
    batch: WeightedBatch
    trials: "Weighted"
    seconds: float


AnyBatch = Batch | WeightedBatch
AnyOutcome = Outcome | WeightedOutcome


class Bench:
    """Keeps the world and the filters of the last batch, since the next most likely has the same."""

    def __init__(self) -> None:
        self._ready: dict[tuple[int, tuple[str, ...] | None], Trials] = {}
        self._weighing: dict[tuple[int, str], WeightedTrials] = {}

    def run(self, batch: AnyBatch, setting: Setting) -> AnyOutcome:
        if isinstance(batch, Batch):
            return self._trials(batch, setting).run(batch)
        trials = self._weighted_trials(batch, setting)
        began = time.perf_counter()
        weighted = trials.run(batch.stage, batch.start, batch.stop)
        return WeightedOutcome(batch, weighted, time.perf_counter() - began)

    def prepare(self, batch: AnyBatch, setting: Setting) -> None:
        if isinstance(batch, Batch):
            self._trials(batch, setting)
        else:
            self._weighted_trials(batch, setting)

    def _weighted_trials(self, batch: WeightedBatch, setting: Setting) -> "WeightedTrials":
        from tbdrun.rare.trials import WeightedTrials  # slow to import

        key = (batch.point, batch.label)
        if key not in self._weighing:
            self._clear()
            self._weighing[key] = WeightedTrials(setting.scenario, batch.label)
            self._weighing[key].warm_up(batch.stage)
        return self._weighing[key]

    def _clear(self) -> None:
        """Before the next are built, so that two sets of filters are never in memory at once."""
        self._ready.clear()
        self._weighing.clear()

    def _trials(self, batch: Batch, setting: Setting) -> Trials:
        key = (batch.point, batch.filters)
        if key not in self._ready:
            filters = setting.scenario.filters
            needed = {label: filters[label] for label in batch.filters or filters}
            self._clear()
            self._ready[key] = Trials(setting.scenario.model_copy(update={"filters": needed}), setting.background)
            self._ready[key].warm_up()
        return self._ready[key]


@dataclass
class _Job:
    """A job as a worker holds it."""

    points: dict[int, tuple[dict[str, Any], Background | None]]
    settings: dict[int, Setting] = field(default_factory=dict)
    bench: Bench = field(default_factory=Bench)

    def run(self, batch: AnyBatch) -> AnyOutcome:
        if batch.point not in self.settings:
            data, background = self.points[batch.point]
            self.settings[batch.point] = Setting(load_scenario(data), background)
        return self.bench.run(batch, self.settings[batch.point])


_jobs: dict[str, _Job] = {}  # the one that this worker last ran
# Filters have state and CPU time is the process's, so the threads of a Dask worker take turns.
_one_at_a_time = threading.Lock()


def pack(settings: dict[int, Setting]) -> tuple[str, Array]:
    """A key and the bytes of a job. As an array, joblib maps a large one into memory in place of copying it."""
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
        points = {index: (scenario.to_dict(), background) for index, (scenario, background) in settings.items()}
        data = cloudpickle.dumps((RESULTS_VERSION, classes, points))
    except Exception as error:
        raise RunError(f"Your classes cannot be sent to workers ({error}); run with --jobs 1.") from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return hashlib.sha256(data).hexdigest(), np.frombuffer(data, np.uint8)


def run_batch(key: str, job: Array, batch: AnyBatch) -> AnyOutcome:
    """The function that workers run. `job` comes from `pack` in the same study, never from a file of the user's."""
    with _one_at_a_time:
        if key not in _jobs:
            version, classes, points = cloudpickle.loads(job.tobytes())
            if version != RESULTS_VERSION:
                raise RunError("A worker has a version of tbdrun whose results differ; install the same everywhere.")
            plugins.shipped.update(classes)
            _jobs.clear()
            _jobs[key] = _Job(points)
        return _jobs[key].run(batch)
