"""The ratio of a target in every cell, from the kernels that weigh particles."""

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

_SMALL = 2**13  # cells
_MOST_KEPT = 64


class MappedNoise(Noise):
    """A law whose maps are computed as its particles' ratios are, in float32."""

    def ratio_map(self, frames: Array, template: Template) -> Array:
        key = (frames.shape, template.anchor, template.values.shape, template.values.tobytes())
        ratio_map = self._maps.get(key) or _Map(self, frames.shape, template)
        if frames.size <= _SMALL and len(self._maps) < _MOST_KEPT:
            self._maps[key] = ratio_map
        return ratio_map(frames)

    @cached_property
    def _maps(self) -> dict[Any, "_Map"]:
        """For small frames, setting a map up costs more than computing it."""
        return {}


class WindowNoise(MappedNoise):
    """The target has one power or one phase in all its cells, so only a whole window has a ratio."""

    def log_ratio(self, values: Array, signal: Array) -> Array:
        raise TypeError(
            "This target's cells share a power or a phase, and have no ratios of their own; use Likelihood."
        )


class Averaged(WindowNoise):
    """Any law, for a target whose power is drawn once a frame. `Likelihood` does the averaging."""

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


class _Map:
    """The frames go end to end as one, with enough empty rows between them that no window sees two."""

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
        self.places = (row + frame * pitch, *rest)
        self.amplitudes = np.ones(row.size, np.float32)
        self.likelihood = Likelihood(_Stamp((count * pitch, *others), stamp), noise)

    def __call__(self, frames: Array) -> Array:
        self.cells[...] = frames.reshape(self.cells.shape)
        self.likelihood.load(self.joined)
        ratios, _ = self.likelihood.evaluate(self.places, self.amplitudes)
        return ratios.astype(np.float64).reshape(frames.shape)


class _Stamp(Sensor):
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
    """Its values, padded so that the anchor is in the middle."""
    lacking = [size - 1 - 2 * anchor for size, anchor in zip(template.values.shape, template.anchor, strict=True)]
    return np.pad(template.values, [(max(before, 0), max(-before, 0)) for before in lacking])
