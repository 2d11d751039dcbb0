"""Monte Carlo studies of track-before-detect filters.

The names listed here are the public API; the modules under them are not. Each is imported on first use, so that
`tbdrun --help` does not wait for numba, pandas and matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tbdrun.errors import InputError, RunError
from tbdrun.version import __version__

if TYPE_CHECKING:
    from tbdrun.api.folders import compare, replay, write_report
    from tbdrun.api.frames import Tracker
    from tbdrun.api.generation import generate
    from tbdrun.api.recordings import fit, track
    from tbdrun.api.studies import roc, simulate, sweep
    from tbdrun.api.tuning import tune
    from tbdrun.filters import BatchFilter, Estimate, Filter, MultiFilter, Track
    from tbdrun.models.likelihood import Likelihood
    from tbdrun.models.motion import Motion
    from tbdrun.models.noise import Noise
    from tbdrun.models.sensors import Sensor
    from tbdrun.parameters.base import Parameters
    from tbdrun.results.results import Results, load_results
    from tbdrun.scenario.reader import load_scenario
    from tbdrun.scenario.scenario import Scenario

_HOMES = {
    "api.studies": ("simulate", "sweep", "roc"),
    "api.tuning": ("tune",),
    "api.frames": ("Tracker",),
    "api.generation": ("generate",),
    "api.recordings": ("track", "fit"),
    "api.folders": ("write_report", "replay", "compare"),
    "results.results": ("Results", "load_results"),
    "scenario.reader": ("load_scenario",),
    "scenario.scenario": ("Scenario",),
    "parameters.base": ("Parameters",),
    "filters": ("Filter", "Estimate", "MultiFilter", "BatchFilter", "Track"),
    "models.sensors": ("Sensor",),
    "models.motion": ("Motion",),
    "models.noise": ("Noise",),
    "models.likelihood": ("Likelihood",),
}

__all__ = [
    "BatchFilter",
    "Estimate", "Filter", "InputError", "Likelihood", "Motion", "MultiFilter", "Noise", "Parameters", "Results",
    "RunError", "Scenario", "Sensor", "Track", "Tracker", "__version__", "compare", "fit", "generate", "load_results",
    "load_scenario", "replay", "roc", "simulate", "sweep", "track", "tune", "write_report",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"tbdrun.{home}"), name)
    raise AttributeError(f"module 'tbdrun' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
