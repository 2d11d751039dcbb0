"""How much memory a trial takes."""

import math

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
