"""Maps of the likelihood ratio of a target in every cell, computed by the kernels that weight particles."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.echo import Echo
from tbdrun.models.likelihood import Likelihood
from tbdrun.models.noise.base import LinearView, Noise
from tbdrun.models.sensors.base import Sensor, SensorSpec
from tbdrun.models.window import Template
from tbdrun.numerics.random import Random

_MOST_CACHED_CELLS = 2**14
_MOST_CACHED_MAPS = 64


class KernelMapNoise(Noise):
    """A noise model whose `ratio_map` puts one particle on each cell, and so works in float32."""

    def ratio_map(self, frames: Array, template: Template) -> Array:
        key = (frames.shape, template.anchor, template.values.shape, template.values.tobytes())
        ratio_map = self._maps.get(key) or RatioMap(self, frames.shape, template)
        if frames.size <= _MOST_CACHED_CELLS and len(self._maps) < _MOST_CACHED_MAPS:
            self._maps[key] = ratio_map
        return ratio_map(frames)

    @cached_property
    def _maps(self) -> dict[Any, "RatioMap"]:
        """The maps that are kept for reuse, since for small frames setting one up costs more than computing it."""
        return {}


class WindowNoise(KernelMapNoise):
    """A noise model whose target has one power or phase in all its cells, so that only a whole window has a ratio."""

    def log_ratio(self, values: Array, signal: Array) -> Array:
        raise TypeError(
            "This target's cells share a power or a phase, and have no ratios of their own; use Likelihood."
        )


class FluctuationAveraged(WindowNoise):
    """Any noise model, for a target whose power is drawn once a frame. `Likelihood` averages over that power."""

    given_power: Noise

    def __init__(self, steady: Noise, echo: Echo) -> None:
        super().__init__(steady.parameters)
        self.given_power = steady
        self.echo = echo
        self.frame_kind = steady.frame_kind
        self.look_count = steady.look_count

    def draw(self, signal: Array, random: Random) -> Array:
        return self.given_power.draw(signal, random)

    def linear_view(self, frames: Array) -> LinearView:
        return self.given_power.linear_view(frames)


class RatioMap:
    """The ratio map of frames of one shape. They go end to end, with enough empty rows that no window sees two."""

    def __init__(self, noise: Noise, shape: tuple[int, ...], template: Template) -> None:
        stamp = _centred(template)
        rows, *others = shape[-stamp.ndim :]
        count = math.prod(shape[: -stamp.ndim])
        pitch = rows + len(stamp) // 2
        self.joined = np.full(
            (count, pitch, *others), np.nan, np.complex64 if noise.frame_kind == "complex" else np.float32
        )
        self.cells = self.joined[:, :rows]
        frame, row, *rest = np.indices(self.cells.shape, np.float32).reshape(self.cells.ndim, -1)
        self.positions = (row + frame * pitch, *rest)
        self.amplitudes = np.ones(row.size, np.float32)
        self.likelihood = Likelihood(_TemplateSensor((count * pitch, *others), stamp), noise)

    def __call__(self, frames: Array) -> Array:
        self.cells[...] = frames.reshape(self.cells.shape)
        self.likelihood.load(self.joined)
        ratios, _ = self.likelihood.evaluate(self.positions, self.amplitudes)
        return ratios.astype(np.float64).reshape(frames.shape)


class _TemplateSensor(Sensor):
    """A sensor whose response is a given template, centred on a whole cell."""

    whole_cells = True

    def __init__(self, shape: tuple[int, ...], stamp: Array) -> None:
        super().__init__(SensorSpec.model_construct(type="stamp", cells=shape))
        self.size = stamp.shape
        self._framed = np.pad(stamp, 1)

    def response(self, *distances: Array) -> Array:
        pairs = zip(distances, self.size, strict=True)
        indices = (np.clip(np.rint(along) + size // 2 + 1, 0, size + 1).astype(np.intp) for along, size in pairs)
        return np.asarray(self._framed[tuple(indices)])

    def default_window(self) -> tuple[int, ...]:
        return self.size


def _centred(template: Template) -> Array:
    """Return the template's values, padded so that its anchor is in the middle."""
    lacking = [size - 1 - 2 * anchor for size, anchor in zip(template.values.shape, template.anchor, strict=True)]
    return np.pad(template.values, [(max(before, 0), max(-before, 0)) for before in lacking])
