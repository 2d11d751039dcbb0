"""How much memory a trial takes."""

import math

from tbdrun.scenario.scenario import Scenario

_PROCESS = 250e6  # Python and the libraries


def worker_bytes(scenario: Scenario) -> float:
    """Return a rough upper bound on the memory of one process, in bytes."""
    cells = math.prod(scenario.sensor.cells or ())
    complex_frames = scenario.truth().noise.frame_kind == "complex"
    total = _PROCESS + cells * (scenario.frames * (8 if complex_frames else 4) + 100)
    for label, spec in scenario.filters.items():
        if batch := spec.batch_frames(scenario.frames):
            spec = spec.model_copy(update={"batch": min(batch, scenario.frames)})
            total += bool(spec.plugin) * cells * min(batch, scenario.frames) * 8  # its copy
        total += 600 * scenario.frames  # its rows
        total += spec.part_class.working_bytes(spec, scenario.belief(label))
        if spec.smooths:
            total += scenario.frames * spec.part_class.history_bytes(spec, scenario.belief(label))
    return total
