"""Refusing a run that cannot fit, before it starts."""

import math
from contextlib import suppress
from pathlib import Path

import psutil

from tbdrun.errors import InputError
from tbdrun.scenario import filters as kinds
from tbdrun.scenario.scenario import Scenario
from tbdrun.scenario.sensors import LatticeSpec

_PROCESS = 250e6  # Python and the libraries


def worker_bytes(scenario: Scenario) -> float:
    """A rough upper figure for one process."""
    cells = math.prod(scenario.sensor.cells or ())
    complex_frames = scenario.truth().noise.frame_kind == "complex"
    total = _PROCESS + cells * (scenario.frames * (8 if complex_frames else 4) + 100)
    for label, spec in scenario.filters.items():
        total += 600 * scenario.frames  # its rows
        if isinstance(spec, kinds.ParticleSpec):
            total += 100 * (spec.particles + (getattr(spec, "birth_particles", None) or spec.particles))
        if isinstance(spec, kinds.CellsSpec):
            axes = len(scenario.sensor.cells or ())
            on_lattice = isinstance(scenario.sensor, LatticeSpec)
            points = cells * spec.points_per_cell(scenario.sensor) ** axes
            levels = spec.amplitudes if isinstance(scenario.belief(label).snr_db, tuple) else 1
            if isinstance(spec, kinds.GridSpec):
                total += 16 * points * levels * (1 + (1 if on_lattice else spec.velocities**axes))
            else:
                total += 8 * points * (levels + 4 * getattr(spec, "depth", 1))
    return total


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
