"""Refusing a run that cannot fit, before it starts."""

import psutil

from tbdrun.arrays import Array
from tbdrun.errors import InputError
from tbdrun.filters import batch_times
from tbdrun.machine import process_limit, shared_limit
from tbdrun.scenario.scenario import Scenario
from tbdrun.simulation.footprint import worker_bytes

_SMALLER = "Use fewer cells, frames or particles"


def workers_that_fit(scenarios: list[Scenario], asked: int | None, cores: int, on_disk: float = 0) -> int:
    """Return the number of workers: that asked for or, by default, as many cores as there is memory for.

    `on_disk` bytes need no memory. A run that cannot fit is refused.
    """
    for scenario in scenarios:
        refuse_large_searches(scenario)
    need = max(map(worker_bytes, scenarios)) - on_disk
    available = min(psutil.virtual_memory().available, shared_limit())
    needs = f"This run needs about {need / 1e9:,.1f} GB of memory for each of {asked or 1} worker(s)"
    if need > (allowed := process_limit()):
        raise InputError(f"{needs}, and ulimit leaves a process {allowed / 1e9:,.1f} GB. {_SMALLER}, or raise it.")
    if need * (asked or 1) > available:
        remedy = f"Use --jobs {int(available // need)}" if need <= available else _SMALLER
        raise InputError(f"{needs}, and {available / 1e9:,.1f} GB is free. {remedy}.")
    return asked or max(min(cores, int(available // need)), 1)


def refuse_large_searches(scenario: Scenario, times: Array | None = None) -> None:
    """Raise an `InputError` if a batch filter says that its search would take too long."""
    for label, spec in scenario.filters.items():
        if spec.batch_frames(scenario.frames):
            own = batch_times(scenario, label, times)
            if reason := spec.part_class.why_too_large(spec, scenario.belief(label), own):
                others = ", or name the other filters with --filter" * (len(scenario.filters) > 1)
                raise InputError(f"{label}: its search is too large: {reason}{others}.")
