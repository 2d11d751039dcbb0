"""The ratio of a target in every cell, from the kernels that weigh particles."""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.echo import Echo
from tbdrun.models.likelihood import Likelihood
from tbdrun.models.noise.base import LinearView, Noise
from tbdrun.models.sensors.base import Sensor, SensorSpec
from tbdrun.models.window import Template
from tbdrun.numerics.random import Random


class MappedNoise(Noise):
    """A law whose maps are computed as its particles' ratios are, in float32."""

    def ratio_map(self, frames: Array, template: Template) -> Array:
        stamp = _centred(template)
        cells = frames.shape[-stamp.ndim :]
        stack = frames.reshape(-1, *cells)
        # The frames go end to end as one, with enough empty rows between them that no window sees two.
        gap = [(0, 0), (0, len(stamp) // 2), *[(0, 0)] * (stamp.ndim - 1)]
        joined = np.pad(stack.astype(np.result_type(stack, np.float32)), gap, constant_values=np.nan)
        joined = joined.reshape(-1, *cells[1:])
        frame, *places = np.indices(stack.shape, np.float32).reshape(stack.ndim, -1)
        places[0] += frame * (len(joined) // len(stack))
        likelihood = Likelihood(_Stamp(joined.shape, stamp), self)
        likelihood.load(joined)
        return likelihood.log_ratio(places, 1.0).astype(np.float64).reshape(frames.shape)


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
