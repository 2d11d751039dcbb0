"""Normalising frames by each cell's noise level, known or estimated, before a filter sees them.

The filter then has the same noise in every cell, and the sensor's `cell_gains` say how much weaker a target is in each.

A power p over an estimate m from n reference cells has a heavier tail than the noise itself, which would raise the
false alarms. If the powers are gamma with the shape a, the cell is therefore scaled to have the power

    x = (n + (a - 1) / (2 a)) log(1 + p / (n m)).

For exponential powers x is exactly exponential, for any n. For other shapes it is gamma by Bartlett's approximation.
The logarithm compresses a bright target too, so the signal that the filter expects is compressed alike.
"""

import math

import numpy as np

from tbdrun.arrays import ROW, Array
from tbdrun.filters.kernels import levels as kernels
from tbdrun.filters.shared.level_estimates import ClutterMap, NeighbourAverage
from tbdrun.filters.shared.sidelobes import Sidelobes
from tbdrun.models.model import Model
from tbdrun.models.noise import Noise
from tbdrun.numerics.random import Random

_FEWEST_LOOKS = 2.0  # in all the reference cells together; with fewer a cell carries no evidence
_MEDIAN_SAMPLE = 509  # cells; a prime, so that they fall into step with no axis
_LEAST_GAIN = 1e-12
_SHAPE_SAMPLE = 2**16


class Normaliser:
    """The step between a frame as it is recorded, and the frame that one filter takes."""

    def __init__(self, model: Model, is_multi_track: bool) -> None:
        self.model = model
        self.known = np.ones(model.frame.shape, np.float32) if model.level is None else model.level
        self._known_gains = 1 / self.known
        rows = np.indices(model.frame.shape)[ROW].ravel()
        amplitudes = model.sensor.at_range(rows, np.full(rows.size, model.amplitude, np.float32))
        self._snrs = (amplitudes**2 / model.noise.power).reshape(model.frame.shape)
        self.sidelobes = Sidelobes(model) if is_multi_track and model.sensor.axis_tapers else None
        self.gamma_shape = _gamma_shape(model.noise, model.frame.shape) if model.level_estimate else 1.0
        self._sample = np.arange(_MEDIAN_SAMPLE) * self.known.size // _MEDIAN_SAMPLE
        self._known_median = float(np.median(self.known.take(self._sample)))
        self.estimate: ClutterMap | NeighbourAverage | None = None
        if model.level_estimate == "neighbours":
            self.estimate = NeighbourAverage(model, self.gamma_shape)
        self.start()

    @staticmethod
    def is_needed(model: Model, is_multi_track: bool) -> bool:
        """Return whether a filter with this model needs its frames normalised."""
        return model.sensor.cell_gains is not None or (is_multi_track and bool(model.sensor.axis_tapers))

    def start(self) -> None:
        """Forget all frames."""
        if self.model.level_estimate == "history":
            self.estimate = ClutterMap(self.model)

    def __call__(self, frame: Array) -> Array:
        """Return the normalised frame, and give the sensor the gains that go with it."""
        noise = self.model.noise
        image = frame.reshape(self.known.shape)
        powers = (noise.cell_power(image) * (1 / noise.power)).astype(np.float32, "C", copy=False)
        levels = self.known
        gains = signal_gains = self._known_gains
        if self.estimate:
            levels, counts = self.estimate(powers)
            typical = self._typical(levels)
            gains = self._corrected_gains(powers, levels, counts)
            signal_gains = typical * self._corrected_gains(typical * self._snrs, levels, counts)
        if self.sidelobes and (leakage := self.sidelobes(powers, np.where(gains > 0, levels, np.inf))) is not None:
            with np.errstate(invalid="ignore"):
                kept = levels / (levels + leakage)
            gains, signal_gains = gains * kept, signal_gains * kept
        self.model.sensor.cell_gains = np.sqrt(np.fmax(signal_gains, _LEAST_GAIN))
        return noise.amplified(image, gains).reshape(frame.shape)

    def _corrected_gains(self, powers: Array, levels: Array, counts: Array) -> Array:
        """Return x / p for each cell, or NaN where its level is not yet known."""
        gains = np.empty(powers.shape, np.float32)
        fewest = max(_FEWEST_LOOKS / self.gamma_shape, 1)
        kernels.corrected_gains(powers.ravel(), levels.ravel(), counts.ravel(), self.gamma_shape, fewest, gains.ravel())
        return gains

    def _typical(self, levels: Array) -> float:
        """Return the median level over the stated one, so that the SNR is against the noise as it is, in any units."""
        sample = np.sort(levels.take(self._sample))
        first = int(sample.searchsorted(0, "right"))  # a cell with no estimate has 0
        return float(sample[(first + sample.size) // 2]) / self._known_median if first < sample.size else 1.0


def _gamma_shape(noise: Noise, shape: tuple[int, ...]) -> float:
    """Return the shape of the gamma distribution that has the mean and the variance of a cell's power."""
    if not (noise.parameters.plugin or noise.is_spiky or (noise.given_power and noise.given_power.is_spiky)):
        return 0.5 if noise.frame_kind == "real" else float(noise.look_count)
    blank = np.zeros((math.ceil(_SHAPE_SAMPLE / math.prod(shape)), *shape), np.float32)
    powers = noise.cell_power(noise.draw(blank, Random("power shape")))
    return float(powers.mean() ** 2 / powers.var())
