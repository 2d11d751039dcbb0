"""What a worker needs in order to run batches, with no access to the files of the machine that sent it."""

import hashlib
import sys
import threading
from dataclasses import dataclass, field
from typing import Any, NamedTuple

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


class Setting(NamedTuple):
    scenario: Scenario
    background: Background | None


class Bench:
    """Keeps the world and the filters of the last batch, since the next most likely has the same."""

    def __init__(self) -> None:
        self._ready: dict[tuple[int, tuple[str, ...] | None], Trials] = {}

    def ready_for(self, batch: Batch, setting: Setting) -> Trials:
        key = (batch.point, batch.filters)
        if key not in self._ready:
            filters = setting.scenario.filters
            needed = {label: filters[label] for label in batch.filters or filters}
            self._ready.clear()  # first, so that two sets of filters are never in memory at once
            self._ready[key] = Trials(setting.scenario.model_copy(update={"filters": needed}), setting.background)
            self._ready[key].warm_up()
        return self._ready[key]


@dataclass
class _Job:
    """A job as a worker holds it."""

    points: dict[int, tuple[dict[str, Any], Background | None]]
    settings: dict[int, Setting] = field(default_factory=dict)
    bench: Bench = field(default_factory=Bench)

    def run(self, batch: Batch) -> Outcome:
        if batch.point not in self.settings:
            data, background = self.points[batch.point]
            self.settings[batch.point] = Setting(load_scenario(data), background)
        return self.bench.ready_for(batch, self.settings[batch.point]).run(batch)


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


def run_batch(key: str, job: Array, batch: Batch) -> Outcome:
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
