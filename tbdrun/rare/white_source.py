"""The white noise behind a scenario's frames, in which the changes of measure are made.

Correlated or uneven noise is a fixed function of white noise of one level. The weights are likelihood ratios of that
white noise, so they are exact although the frames, whose phases a detector may have dropped, have no such ratio.
"""

from typing import TYPE_CHECKING, cast

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.echo import Echo
from tbdrun.models.model import Model
from tbdrun.models.noise import Noise, build_noise
from tbdrun.models.noise.shared.coherent import CoherentNoise
from tbdrun.models.sensors import Sensor, build_sensor
from tbdrun.models.sensors.base import SensorSpec
from tbdrun.models.taper import WeightedTransform
from tbdrun.scenario.scenario import Scenario

if TYPE_CHECKING:
    from tbdrun.models.noise.shared.correlated_speckle import CorrelatedSpeckle

_LONGEST_CORRELATED_AXIS = 2048  # cells, for each of which there is a row of a matrix


class WhiteSource:
    """The white `noise`, for a signal of constant amplitude whatever the scenario's target has."""

    def __init__(self, scenario: Scenario) -> None:
        self._model = model = Model(scenario.truth())
        spec = scenario.truth().noise
        self._is_correlated = bool(model.noise.axis_transforms)
        self.noise: Noise = build_noise(spec, model.frame.shape)
        if self._is_correlated and model.noise.frame_kind != "complex":
            # A filter cannot see a common phase, so the ratio may average over it without its being drawn.
            self.noise = CoherentNoise(spec, Echo(phase="random"))
        self._roots: list[Array | None] | None = None

    @property
    def fault(self) -> str | None:
        """Why the frames cannot be made from one frame of white noise each, as a clause, or None."""
        noise = self._model.noise
        if self._is_correlated and noise.look_count > 1:
            return "each frame sums several looks of correlated cells"
        if any(axis and axis.cells > _LONGEST_CORRELATED_AXIS for axis in noise.axis_transforms):
            return f"a correlated axis has more than {_LONGEST_CORRELATED_AXIS:,} cells"
        return None

    def frames(self, white: Array) -> Array:
        """Return the frames that a filter sees, from white ones. Both are (frames, *the sensor's shape)."""
        if not self._is_correlated:
            return self._model.with_level(white)
        noise = cast("CorrelatedSpeckle", self._model.noise)
        self._roots = self._roots or [_covariance_root(axis) if axis else None for axis in noise.axis_transforms]
        for axis, root in enumerate(self._roots, 1):
            if root is not None:
                white = np.moveaxis(np.tensordot(white, root, (axis, 1)), -1, axis)
        return self._model.with_level(noise.detected(np.ascontiguousarray(white)))


def _covariance_root(axis: WeightedTransform) -> Array:
    """Return the matrix (cells, cells) that colours an axis. It spreads each white cell over its own neighbours."""
    cells = np.arange(axis.cells)
    variances, directions = np.linalg.eigh(axis.correlation(cells[:, None] - cells))
    root = directions * np.sqrt(np.maximum(variances, 0)) @ directions.T
    return np.asarray(np.exp(1j * axis.phase_step * cells)[:, None] * root, np.complex64)


def plain_sensor(spec: SensorSpec) -> Sensor:
    """Return the sensor that shapes a perturbation. It has no gains and no seams, as the templates have none."""
    return build_sensor(spec.model_copy(update={"wraps": None}) if spec.wrapping_axes else spec)
