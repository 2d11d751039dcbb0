"""The combinations of tapers, correlation, noise levels and the range law that have no model, each with its reason."""

from collections.abc import Iterator

import numpy as np

from tbdrun.arrays import ROW
from tbdrun.models.belief import Belief
from tbdrun.models.noise.base import LevelSpec, SpeckleSpec
from tbdrun.models.noise_level import read_level_db
from tbdrun.models.sensors.base import SeparableSensor
from tbdrun.models.sensors.shared.receiver import ReceiverSpec
from tbdrun.parameters.base import Problem

_FEWEST_CELLS = 8  # along which neighbours can give a level


def world_conflicts(belief: Belief) -> Iterator[Problem]:
    """Yield the faults of a true or an assumed world. Each location starts with a key of the belief."""
    sensor, noise = belief.sensor, belief.noise
    if sensor.is_tapered and not isinstance(noise, SpeckleSpec):
        yield (
            ("sensor", "taper"),
            f"correlates the cells, and {noise.type} noise has no model of that. An FFT gives complex_gaussian noise, "
            "and its detector rayleigh or exponential; for a clutter ridge add noise.level_db",
        )
    if isinstance(noise, LevelSpec):
        yield from ((("noise", "correlation"), text) for text in _correlation(belief))
        if noise.level_db is not None and sensor.cells:
            try:
                read_level_db(noise.level_db, sensor.cells)
            except ValueError as error:
                yield ("noise", "level_db"), str(error)
    if belief.has_range_law and not sensor.part_class.measures_range:
        yield ("reference_range",), f"takes a sensor that measures range, range_doppler or radar, not {sensor.type}"


def filter_conflicts(belief: Belief, uses_snr: bool) -> Iterator[Problem]:
    """Yield what a filter cannot assume, with its key in `assume`."""
    sensor = belief.sensor
    if uses_snr and belief.has_range_law and sensor.wrapping_axes and sensor.wrapping_axes[ROW]:
        yield ("range_exponent",), "should be 0 where the range wraps, as a filter cannot know a target's true range"
    if belief.noise_level == "neighbours" and sensor.cells:
        longest = sensor.cells[ROW] if sensor.part_class.measures_range else max(sensor.cells)
        if longest < _FEWEST_CELLS:
            yield ("noise_level",), f"neighbours needs {_FEWEST_CELLS} cells in a line, not {longest}; use history"


def _correlation(belief: Belief) -> Iterator[str]:
    sensor = belief.sensor
    correlation = getattr(belief.noise, "correlation", None)
    if isinstance(correlation, tuple) and sensor.cells and len(correlation) != len(sensor.cells):
        yield f"has {len(correlation)} values, but `cells` has {len(sensor.cells)}; give one for each axis"
    elif not (isinstance(belief.noise, SpeckleSpec) and np.any(correlation)):
        return
    elif not issubclass(sensor.part_class, SeparableSensor):
        yield f"takes the sensors image, range_doppler, radar and sar, whose PSF is separable, not {sensor.type}"
    elif isinstance(sensor, ReceiverSpec) and sensor.cells and np.any(np.array(sensor.tapers, bool) * correlation):
        yield "is set by sensor.taper on a tapered axis; leave it out, or give 0 for that axis"
