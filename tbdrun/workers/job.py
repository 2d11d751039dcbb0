"""What a worker needs in order to run batches, with no access to the files of the machine that sent it."""

import hashlib
import sys
import threading
from typing import Any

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

Setting = tuple[Scenario, Background | None]
_state: dict[str, Any] = {}  # the job and the point that this worker last ran
# Filters have state and CPU time is the process's, so the threads of a Dask worker take turns.
_one_at_a_time = threading.Lock()


def pack(settings: dict[int, Setting]) -> tuple[str, Array]:
    """A key and the bytes of a job. As an array, joblib maps a large one into memory in place of copying it."""
    classes = {name: kind for scenario, _ in settings.values() for name, kind in scenario.plugins().items()}
    folders = {folder for scenario, _ in settings.values() for folder in scenario.python_path}
    files = {kind.__module__: plugins.source_file(kind) for kind in classes.values()}
    # Modules from beside the scenario travel as code; installed ones are imported by the worker.
    local = [sys.modules[name] for name, file in files.items() if file and any(map(file.is_relative_to, folders))]
    for module in local:
        cloudpickle.register_pickle_by_value(module)
    try:
        points = {index: (scenario.to_dict(), background) for index, (scenario, background) in settings.items()}
        data = cloudpickle.dumps((RESULTS_VERSION, classes, points))
    except Exception as error:
        raise RunError(f"Your classes cannot be sent to workers ({error}); run with --jobs 1.") from error
    finally:
        for module in local:
            cloudpickle.unregister_pickle_by_value(module)
    return hashlib.sha256(data).hexdigest(), np.frombuffer(data, np.uint8)


def run_batch(key: str, job: Array, batch: Batch) -> Outcome:
    """The function that workers run. `job` comes from `pack` in the same study, never from a file of the user's."""
    with _one_at_a_time:
        if _state.get("key") != key:
            version, classes, points = cloudpickle.loads(job.tobytes())
            if version != RESULTS_VERSION:
                raise RunError("A worker has a version of tbdrun whose results differ; install the same everywhere.")
            plugins.shipped.update(classes)
            _state.update(key=key, points=points, point=None)
        if _state["point"] != batch.point:
            data, background = _state["points"][batch.point]
            _state.update(trials=Trials(load_scenario(data), background), point=batch.point)
            _state["trials"].warm_up()
        outcome: Outcome = _state["trials"].run(batch)
        return outcome
