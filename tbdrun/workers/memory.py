"""Refusing a run that cannot fit, before it starts."""

from contextlib import suppress
from pathlib import Path

import psutil

from tbdrun.errors import InputError
from tbdrun.scenario.scenario import Scenario
from tbdrun.simulation.footprint import worker_bytes


def available_bytes() -> float:
    available = float(psutil.virtual_memory().available)
    with suppress(OSError, ValueError):
        available = min(available, float(Path("/sys/fs/cgroup/memory.max").read_text()))  # a container's limit
    return available


def workers_that_fit(scenarios: list[Scenario], asked: int | None, cores: int) -> int:
    """As many as asked for or, by default, as many cores as there is memory for."""
    need, available = max(map(worker_bytes, scenarios)), available_bytes()
    if need * (asked or 1) > available:
        fewer = f"Use --jobs {int(available // need)}" if need <= available else "Use fewer cells, frames or particles"
        raise InputError(
            f"This run needs about {need / 1e9:,.1f} GB of memory for each of {asked or 1} worker(s), "
            f"and {available / 1e9:,.1f} GB is free. {fewer}."
        )
    return asked or max(min(cores, int(available // need)), 1)
