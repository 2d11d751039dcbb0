"""Compiling on a second core during a first run.

Another process warms up the filters from the first to the last, while the run does so from the last to the first.
Each finds the other's kernels in the cache. Nothing depends on it, so it may fail or be stopped at any time.
"""

import json
import os
import subprocess
import sys
from contextlib import suppress

from tbdrun.numerics.cache import cache_folder
from tbdrun.scenario.reader import load_scenario
from tbdrun.scenario.scenario import Scenario
from tbdrun.simulation.trial import Trials

_COMMAND = "import gc; gc.set_threshold(100_000); from tbdrun.workers.compiling import warm_up; warm_up()"


class SecondCompiler:
    """A helper process that compiles a scenario's kernels into the cache."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        """Start the process if it can help. It never runs a user's classes, which may have side effects."""
        kinds = {spec.type for spec in self.scenario.filters.values()}
        if len(kinds) < 2 or kinds & {"program", "matlab"} or self.scenario.plugins() or cache_folder() is None:
            return
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        quiet = subprocess.DEVNULL
        with suppress(OSError):
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", _COMMAND],
                stdin=subprocess.PIPE,
                stdout=quiet,
                stderr=quiet,
                env=environment,
            )
            assert self.process.stdin
            with self.process.stdin as pipe:
                pipe.write(json.dumps(self.scenario.to_dict()).encode())

    def close(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()


def warm_up() -> None:
    scenario = load_scenario(json.load(sys.stdin))
    for label, spec in scenario.filters.items():
        Trials(scenario.model_copy(update={"filters": {label: spec}})).warm_up()
