"""What a decoy does to one frame, and the exact likelihood ratio of that at each of its places.

Drawing and weighing use the same finite template, so the ratio is that of the law that is really drawn.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import partial, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage

from tbdrun.arrays import Array
from tbdrun.models.likelihood import Likelihood
from tbdrun.models.noise import Noise
from tbdrun.models.noise.base import CoupledNoise
from tbdrun.models.noise.shared.white import WhiteNoise
from tbdrun.models.sensors import Sensor
from tbdrun.models.window import Template, Window
from tbdrun.numerics.random import Random
from tbdrun.rare.decoys import Appearance, Shape
from tbdrun.rare.energy import EnergyLaw, GammaEnergy, energy_law

Place = tuple[int, ...]

# In cells, by the number of axes of a frame. The large ones are like the default ring of `cfar_kalman`.
_RING_WIDTHS = {Shape.SMALL_RING: (7, 2, 1), Shape.LARGE_RING: (17, 5, 3), Shape.TARGET_RING: (16, 4, 2)}
_TURNS = np.exp(2j * np.pi * np.arange(12) / 12).astype(np.complex64)


class Canvas(NamedTuple):
    """Frames before their noise is drawn."""

    signal: Array
    log_gain: Array
    spins: Array
    edits: Array  # for each frame, None or a function that reshapes it once its noise is drawn

    @classmethod
    def blank(cls, *shape: int) -> "Canvas":
        by_frame = (shape[0], 1)
        signal, log_gain = np.zeros((2, *shape), np.float32)
        return cls(signal, log_gain, np.zeros(by_frame, bool), np.full(by_frame, None))

    def at(self, frames: int | slice) -> "Canvas":
        return Canvas(*(layer[frames] for layer in self))

    def draw(self, noise: Noise, random: Random) -> Array:
        frames = noise.draw(self.signal, random)
        if self.log_gain.any():
            frames = frames * _factor(noise, self.log_gain)
        for index in np.flatnonzero(self.edits):
            frames[index] = self.edits[index, 0](frames[index])
        if self.spins.any():
            turns = np.where(self.spins.ravel(), random.generator.choice(_TURNS, len(frames)), 1)
            frames = (frames.T * turns).T
        return np.ascontiguousarray(frames, np.complex64 if noise.frame_kind == "complex" else np.float32)


class Look(ABC):
    """`grid` is the shape of its places, of which there are `points` to a cell on each axis."""

    def __init__(self, cells: tuple[int, ...], points: int = 1) -> None:
        self.cells = cells
        self.points = tuple(points if size > 1 else 1 for size in cells)
        self.grid = tuple(size * count for size, count in zip(cells, self.points, strict=True))

    @abstractmethod
    def paint(self, canvas: Canvas, place: Place) -> None:
        """Put the decoy in a frame, or in each of several."""

    @abstractmethod
    def log_ratios(self, frames: Array) -> Array:
        """As (frames, *grid)."""


class Stamp(Look):
    """A template for each place within a cell."""

    templates: dict[Place, Template]

    @abstractmethod
    def layer(self, canvas: Canvas) -> Array: ...

    @abstractmethod
    def ratio_map(self, frames: Array, template: Template) -> Array: ...

    def paint(self, canvas: Canvas, place: Place) -> None:
        cell, phase = np.divmod(place, self.points)
        _stamp(self.layer(canvas), self.templates[tuple(phase.tolist())], cell)

    def log_ratios(self, frames: Array) -> Array:
        ratios = np.empty((len(frames), *self.grid), np.float32)
        for phase, template in self.templates.items():
            places = (slice(start, None, step) for start, step in zip(phase, self.points, strict=True))
            ratios[in_each_frame(places)] = self.ratio_map(frames, template)
        return ratios


class Signal(Stamp):
    def __init__(self, noise: Noise, cells: tuple[int, ...], templates: dict[Place, Template], points: int = 1) -> None:
        super().__init__(cells, points)
        self.noise = noise
        self.templates = templates

    def layer(self, canvas: Canvas) -> Array:
        return canvas.signal

    def ratio_map(self, frames: Array, template: Template) -> Array:
        return self.noise.ratio_map(frames, template)


class KernelSignal(Signal):
    """A target whose ratios come from the particle filters' kernel, which is many times faster where it applies."""

    def __init__(self, noise: Noise, sensor: Sensor, amplitude: float, points: int) -> None:
        super().__init__(noise, sensor.shape, _responses(sensor, amplitude, points), points)
        self.likelihood = Likelihood(sensor, noise)
        self.amplitude = amplitude

    def log_ratios(self, frames: Array) -> Array:
        places = np.indices(self.grid, np.float32).reshape(len(self.grid), -1)
        cells = [(along + 0.5) / count - 0.5 for along, count in zip(places, self.points, strict=True)]
        ratios = np.empty((len(frames), places.shape[1]), np.float32)
        for frame, out in zip(frames, ratios, strict=True):
            self.likelihood.load(frame)
            out[:] = self.likelihood.log_ratio(cells, self.amplitude)
        return ratios.reshape(-1, *self.grid)


class Gain(Stamp):
    """The templates hold the log of the gain."""

    def __init__(self, law: GammaEnergy, cells: tuple[int, ...], templates: dict[Place, Template], points: int) -> None:
        super().__init__(cells, points)
        self.law = law
        self.templates = templates

    def layer(self, canvas: Canvas) -> Array:
        return canvas.log_gain

    def ratio_map(self, frames: Array, template: Template) -> Array:
        slopes = template._replace(values=-np.expm1(-template.values))
        return _correlate(self.law.energies(frames), slopes) - self.law.order * _correlate(
            np.ones(self.cells), template
        )


class GroupGain(Look):
    """A gain on one cell, and on those that share its texture."""

    def __init__(self, law: EnergyLaw, cells: tuple[int, ...], log_gain: float) -> None:
        super().__init__(cells)
        self.law = law
        self.log_gain = log_gain

    def paint(self, canvas: Canvas, place: Place) -> None:
        first = place[-1] - place[-1] % self.law.group
        canvas.log_gain[in_each_frame((*place[:-1], slice(first, first + self.law.group)))] = self.log_gain

    def log_ratios(self, frames: Array) -> Array:
        return self.law.log_ratios(frames, self.log_gain)[..., np.arange(self.cells[-1]) // self.law.group]


class SteadyCell(Look):
    """A signal in one cell, whose noise is less than usual."""

    LOG_GAIN = -1.4

    def __init__(self, law: GammaEnergy, cells: tuple[int, ...], amplitude: float) -> None:
        super().__init__(cells)
        self.law = law
        self.signal = amplitude * math.exp(-self.LOG_GAIN / 2)  # before the gain

    def paint(self, canvas: Canvas, place: Place) -> None:
        canvas.signal[in_each_frame(place)] = self.signal
        canvas.log_gain[in_each_frame(place)] = self.LOG_GAIN

    def log_ratios(self, frames: Array) -> Array:
        before = frames / _factor(self.law.noise, np.array(self.LOG_GAIN))
        of_signal = self.law.noise.log_ratio(before, np.array(self.signal))
        return np.asarray(self.law.log_ratios(frames, self.LOG_GAIN) + of_signal)


class WholeFrame(Look):
    """One place, at which every cell gets a signal or, given a law, a gain."""

    def __init__(self, noise: Noise, cells: tuple[int, ...], strength: float, law: EnergyLaw | None = None) -> None:
        super().__init__((1,) * len(cells))
        self.noise = noise
        self.strength = strength
        self.law = law

    def paint(self, canvas: Canvas, place: Place) -> None:
        (canvas.log_gain if self.law else canvas.signal)[...] = self.strength

    def log_ratios(self, frames: Array) -> Array:
        if self.law:
            ratios = self.law.log_ratios(frames, self.strength)
        else:
            ratios = self.noise.log_ratio(frames.astype(np.result_type(frames, np.float64)), np.array(self.strength))
        return np.asarray(ratios.reshape(len(frames), -1).sum(axis=1).reshape(-1, *self.grid))


class Ring(Look):
    """Something bright, with less noise in the cells that are beyond `hole` and within `reach` of it.

    Given that a cell is `excess` times the mean of n others, their power is lower by the factor 1 + excess / n.
    """

    def __init__(self, law: GammaEnergy, centre: Look, excess: float, hole: int, reach: int) -> None:
        super().__init__(centre.cells)
        self.law = law
        self.centre = centre
        self.hole = hole
        self.reach = reach
        self.sizes = np.rint(self._ring_sums(np.ones(self.cells)))
        self.log_gains = -np.log1p(excess / np.maximum(self.sizes, 1))

    def paint(self, canvas: Canvas, place: Place) -> None:
        for reach, log_gain in ((self.reach, self.log_gains[place]), (self.hole, 0)):
            canvas.log_gain[in_each_frame(slice(max(at - reach, 0), at + reach + 1) for at in place)] = log_gain
        self.centre.paint(canvas, place)

    def log_ratios(self, frames: Array) -> Array:
        energies = self._ring_sums(self.law.energies(frames))
        ring = -np.expm1(-self.log_gains) * energies - self.law.order * self.sizes * self.log_gains
        return np.asarray(ring + self.centre.log_ratios(frames))

    def _ring_sums(self, values: Array) -> Array:
        axes = tuple(axis - len(self.cells) for axis, size in enumerate(self.cells) if size > 1)
        outer, inner = (
            ndimage.uniform_filter(values, side, mode="constant", axes=axes) * side ** len(axes)
            for side in (2 * self.reach + 1, 2 * self.hole + 1)
        )
        return np.asarray(outer - inner)


class Spinning(Look):
    """Another look, in a frame that is then turned in phase. The turn leaves the law of the noise as it is."""

    def __init__(self, inner: Look) -> None:
        super().__init__(inner.cells, max(inner.points))
        self.inner = inner

    def paint(self, canvas: Canvas, place: Place) -> None:
        self.inner.paint(canvas, place)
        canvas.spins[...] = True

    def log_ratios(self, frames: Array) -> Array:
        total = reduce(np.logaddexp, (self.inner.log_ratios(frames / turn) for turn in _TURNS))
        return np.asarray(total - math.log(_TURNS.size))


class MatchedHit(Look):
    """What fools a CFAR detector behind a matched filter, in real white noise of this `deviation`.

    The filter's output is nearly fixed at one place, and the noise is less in the band that the filter passes.
    """

    SCATTER = 0.85  # of the output, in deviations

    def __init__(self, cells: tuple[int, ...], template: Template, deviation: float) -> None:
        super().__init__(cells)
        self.template = template
        self.deviation = deviation
        self.output = float(np.linalg.norm(template.values)) / deviation
        self.norms = np.sqrt(_correlate(np.ones(cells), template._replace(values=template.values**2)))
        self.axes = tuple(range(-len(cells), 0))
        passed = np.abs(np.fft.fftn(template.values, cells, self.axes)) ** 2
        precisions = 1 + (self.output**2 + self.SCATTER**2) * passed / passed.sum()
        self.log_volume = np.log(precisions).sum() / 2
        self.whitening = np.sqrt(precisions[..., : cells[-1] // 2 + 1])

    def paint(self, canvas: Canvas, place: Place) -> None:
        canvas.edits[...] = partial(self._reshaped, place=place)

    def log_ratios(self, frames: Array) -> Array:
        scaled = frames.astype(np.float64) / self.deviation
        white = self._filtered(scaled, self.whitening)
        quiet = self.log_volume + np.sum(scaled**2 - white**2, self.axes, keepdims=True) / 2
        outputs = _correlate(white, self.template) / self.norms
        hit = (outputs**2 - ((outputs - self.output) / self.SCATTER) ** 2) / 2 - math.log(self.SCATTER)
        return np.asarray(quiet + hit)

    def _reshaped(self, frame: Array, place: Place) -> Array:
        direction = np.zeros(self.cells)
        _stamp(direction, self.template, np.array(place))
        direction /= self.norms[place]
        change = self.output * self.deviation + (self.SCATTER - 1) * np.sum(direction * frame)
        return self._filtered(frame + change * direction, 1 / self.whitening)

    def _filtered(self, frames: Array, gains: Array) -> Array:
        return np.asarray(fft.irfftn(fft.rfftn(frames, axes=self.axes) * gains, self.cells, self.axes))


def build_look(appearance: Appearance, noise: Noise, sensor: Sensor, cells: tuple[int, ...]) -> Look | None:
    """For frames of `cells`, with the response of `sensor`. None if the law cannot weigh it."""
    shape, strength, points, steady, spins = appearance
    law = energy_law(noise)
    if spins and shape is Shape.TARGET:
        inner = build_look(appearance._replace(spins=False), noise, sensor, cells)
        return Spinning(inner) if inner else None
    if shape is Shape.TARGET:
        if (
            noise.kernel_law
            and not isinstance(noise, CoupledNoise)
            and cells == sensor.shape
            and not sensor.whole_cells
        ):
            return KernelSignal(noise, sensor, strength, points)
        return Signal(noise, cells, _responses(sensor, strength, points), points)
    if shape in (Shape.CELL, Shape.BLOCK):
        return Signal(noise, cells, _box(cells, 3 if shape is Shape.BLOCK else 1, strength))
    if shape is Shape.FRAME:
        return None if isinstance(noise, CoupledNoise) else WholeFrame(noise, cells, strength)
    if shape is Shape.MATCHED_HIT:
        if not isinstance(noise, WhiteNoise) or noise.frame_kind != "real" or noise.parameters.plugin:
            return None
        (template,) = _responses(sensor, strength, 1).values()
        return MatchedHit(cells, template, noise.deviation)
    if shape is Shape.CELL_GAIN:
        return GroupGain(law, cells, strength) if law else None
    if shape is Shape.FRAME_GAIN:
        return WholeFrame(noise, cells, strength, law) if law else None
    if not isinstance(law, GammaEnergy):
        return None
    if shape is Shape.TARGET_GAIN:
        responses = _responses(sensor, math.sqrt(math.expm1(strength)), points).items()
        gains = {phase: template._replace(values=np.log1p(template.values**2)) for phase, template in responses}
        return Gain(law, cells, gains, points)
    templates = _responses(sensor, strength, 1) if shape is Shape.TARGET_RING else _box(cells, 1, strength)
    (template,) = templates.values()
    centre = SteadyCell(law, cells, strength) if steady else Signal(noise, cells, templates)
    hole = max(max(template.values.shape) // 2, 1)
    axes = max(sum(size > 1 for size in cells), 1)
    excess = float(np.sum(template.values**2)) / noise.power
    return Ring(law, Spinning(centre) if spins else centre, excess, hole, hole + _RING_WIDTHS[shape][axes - 1])


def in_each_frame(index: Iterable[Any]) -> Any:
    """An index into the cells of a frame, or of several."""
    return (..., *index)


def _stamp(layer: Array, template: Template, cell: Array) -> None:
    """Put the part of a template that fits at a cell of each frame."""
    corner = cell - template.anchor
    first = np.maximum(corner, 0)
    last = np.minimum(corner + template.values.shape, layer.shape[-cell.size :])
    layer[in_each_frame(map(slice, first, last))] = template.values[tuple(map(slice, first - corner, last - corner))]


def _factor(noise: Noise, log_gain: Array) -> Array:
    """What a gain in power multiplies a cell by."""
    return np.asarray(np.exp(log_gain if noise.frame_kind == "power" else log_gain / 2))


def _responses(sensor: Sensor, amplitude: float, points: int) -> dict[Place, Template]:
    window = Window(sensor, None)
    counts = np.where(np.array(sensor.shape) > 1, points, 1)
    return {
        phase: window.template(amplitude, tuple((np.array(phase) + 0.5) / counts - 0.5))
        for phase in product(*map(range, counts))
    }


def _box(cells: tuple[int, ...], side: int, value: float) -> dict[Place, Template]:
    sides = [side if size > 1 else 1 for size in cells]
    anchor = tuple(length // 2 for length in sides)
    return {(0,) * len(cells): Template(np.full(sides, value), anchor)}  # type: ignore[arg-type]


def _correlate(values: Array, template: Template) -> Array:
    """For each cell, the sum of the template times the values under it, over the last axes."""
    leading = values.ndim - template.values.ndim
    origin = [0] * leading + (np.array(template.anchor) - np.array(template.values.shape) // 2).tolist()
    weights = template.values.reshape((1,) * leading + template.values.shape)
    return np.asarray(ndimage.correlate(values, weights, mode="constant", origin=origin))
