"""Changes of measure in one frame: how each is drawn, and its exact likelihood ratio at every position.

Given the perturbation's position x, a frame z has the density q(z | x) in place of the noise's p(z). Each class here
draws from one such density, and evaluates

    l(z | x) = q(z | x) / p(z)

for every x on a grid. Both use the same truncated template, so the ratio is that of the distribution really drawn.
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
from tbdrun.models.kernels.ratios import sliding_ratios
from tbdrun.models.likelihood import Likelihood
from tbdrun.models.noise import Noise
from tbdrun.models.noise.base import CoupledNoise
from tbdrun.models.noise.shared.envelope import DetectedNoise
from tbdrun.models.noise.shared.white import WhiteNoise
from tbdrun.models.sensors import Sensor
from tbdrun.models.window import Layout, Template, Window
from tbdrun.numerics.random import Random
from tbdrun.rare.components import ChangeOfMeasure, Pattern
from tbdrun.rare.variance_scaling import GammaPower, PowerDistribution, power_distribution

GridIndex = tuple[int, ...]
Templates = dict[GridIndex, Template]  # by the position within a cell

# In cells, for frames of one, two and three axes. The large ones are like the default window of `cfar_kalman`.
_REFERENCE_WIDTHS = {Pattern.CFAR_SMALL: (7, 2, 1), Pattern.CFAR_LARGE: (17, 5, 3), Pattern.CFAR_TARGET: (16, 4, 2)}
_PHASORS = np.exp(2j * np.pi * np.arange(12) / 12).astype(np.complex64)
_FEWEST_COMPILED_CELLS = 256  # with fewer, the margins cost more than a kernel saves


class FramePlan(NamedTuple):
    """The changes of measure of some frames, collected before their noise is drawn."""

    signal: Array  # (frames, *cells)
    log_gain: Array  # (frames, *cells): of the power
    random_phase: Array  # (frames, 1): whether the frame is rotated by a random phase
    transforms: Array  # (frames, 1): None, or a function that is applied to the drawn frame

    @classmethod
    def blank(cls, *shape: int) -> "FramePlan":
        """Return the plan of noise alone, for a shape (frames, *cells)."""
        by_frame = (shape[0], 1)
        signal, log_gain = np.zeros((2, *shape), np.float32)
        return cls(signal, log_gain, np.zeros(by_frame, bool), np.full(by_frame, None))

    def at(self, frames: int | slice) -> "FramePlan":
        """Return a view of some frames, through which they can be changed."""
        return FramePlan(*(layer[frames] for layer in self))

    def draw(self, noise: Noise, random: Random) -> Array:
        """Return a draw of the frames, as (frames, *cells)."""
        frames = noise.draw(self.signal, random)
        if self.log_gain.any():
            frames = frames * _cell_factor(noise, self.log_gain)
        for index in np.flatnonzero(self.transforms):
            frames[index] = self.transforms[index, 0](frames[index])
        if self.random_phase.any():
            phasors = np.where(self.random_phase.ravel(), random.generator.choice(_PHASORS, len(frames)), 1)
            frames = (frames.T * phasors).T
        return np.ascontiguousarray(frames, np.complex64 if noise.frame_kind == "complex" else np.float32)


class FrameDensity(ABC):
    """The density q(z | x) of one frame, for positions x on a `grid` with `oversampling` of them per cell and axis."""

    def __init__(self, cells: tuple[int, ...], oversampling: int = 1) -> None:
        self.cells = cells
        self.oversampling = tuple(oversampling if size > 1 else 1 for size in cells)
        self.grid = tuple(size * count for size, count in zip(cells, self.oversampling, strict=True))

    @abstractmethod
    def apply(self, plan: FramePlan, position: GridIndex) -> None:
        """Put the change of measure at a position into the plan of one frame, or of each of several."""

    @abstractmethod
    def log_ratios(self, frames: Array) -> Array:
        """Return log l(z | x) of the frames (frames, *cells) at every position, as (frames, *grid)."""


class TemplateDensity(FrameDensity):
    """A change of measure that has a template for each position within a cell."""

    layer: str  # the field of a `FramePlan` into which the templates are written

    def __init__(self, noise: Noise, cells: tuple[int, ...], templates: Templates, oversampling: int = 1) -> None:
        super().__init__(cells, oversampling)
        self.noise = noise
        self.templates = templates

    @abstractmethod
    def log_ratio_map(self, frames: Array, template: Template) -> Array:
        """Return the log likelihood ratio of the template at each cell, as (frames, *cells)."""

    def apply(self, plan: FramePlan, position: GridIndex) -> None:
        cell, within = np.divmod(position, self.oversampling)
        _write_template(getattr(plan, self.layer), self.templates[tuple(within.tolist())], cell)

    def log_ratios(self, frames: Array) -> Array:
        ratios = np.empty((len(frames), *self.grid), np.float32)
        for within, template in self.templates.items():
            positions = (slice(start, None, step) for start, step in zip(within, self.oversampling, strict=True))
            ratios[in_each_frame(positions)] = self.log_ratio_map(frames, template)
        return ratios


class MeanShift(TemplateDensity):
    """A signal added to the noise, whose likelihood ratio the noise model gives."""

    layer = "signal"

    def __init__(self, noise: Noise, cells: tuple[int, ...], templates: Templates, oversampling: int = 1) -> None:
        super().__init__(noise, cells, templates, oversampling)
        (size,) = {template.values.shape for template in templates.values()}
        self._layout = Layout(cells, size, tuple(length // 2 for length in size)) if _slides(noise, cells) else None

    def log_ratio_map(self, frames: Array, template: Template) -> Array:
        layout, kernel = self._layout, self.noise.ratio_kernel
        if not (layout and kernel):
            return self.noise.ratio_map(frames, template)
        out, ratios = layout.blank((len(frames),))
        plane = layout.pad(self.noise.for_kernel(frames))
        steps = layout.steps - np.dot(template.anchor, layout.strides)
        signal = (kernel.formula.scale * template.values).astype(np.float32).ravel()
        sliding_ratios(kernel.formula, kernel.log_factor, plane, steps, signal, out)
        return ratios


class CompiledMeanShift(MeanShift):
    """A mean shift by the PSF, whose ratios in other noise come from the particle filters' compiled likelihood."""

    def __init__(self, noise: Noise, sensor: Sensor, amplitude: float, oversampling: int) -> None:
        super().__init__(noise, sensor.shape, _psf_templates(sensor, amplitude, oversampling), oversampling)
        self.likelihood = Likelihood(sensor, noise)
        self.amplitude = amplitude
        self.edges = sensor.frame_geometry.low.tolist()

    def log_ratios(self, frames: Array) -> Array:
        indices = np.indices(self.grid, np.float32).reshape(len(self.grid), -1)
        axes = zip(indices, self.oversampling, self.edges, strict=True)
        positions = tuple((index + 0.5) / count + edge for index, count, edge in axes)
        amplitudes = np.full(math.prod(self.grid), self.amplitude, np.float32)
        ratios = np.empty((len(frames), math.prod(self.grid)), np.float32)
        for frame, out in zip(frames, ratios, strict=True):
            self.likelihood.load(frame)
            out[:], _ = self.likelihood.evaluate(positions, amplitudes)
        return ratios.reshape(-1, *self.grid)


class TemplateScaling(TemplateDensity):
    """A variance scaling of Gaussian noise, whose templates hold each cell's log gain."""

    layer = "log_gain"

    def log_ratio_map(self, frames: Array, template: Template) -> Array:
        power = GammaPower(self.noise)
        coefficients = template._replace(values=-np.expm1(-template.values))
        log_gains = _correlate(np.ones(self.cells), template)
        return _correlate(power.powers(frames), coefficients) - power.gamma_shape * log_gains


class CellScaling(FrameDensity):
    """A variance scaling of one cell, and of those that share its clutter texture."""

    def __init__(self, power: PowerDistribution, cells: tuple[int, ...], log_gain: float) -> None:
        super().__init__(cells)
        self.power = power
        self.log_gain = log_gain

    def apply(self, plan: FramePlan, position: GridIndex) -> None:
        first = position[-1] - position[-1] % self.power.group_size
        plan.log_gain[in_each_frame((*position[:-1], slice(first, first + self.power.group_size)))] = self.log_gain

    def log_ratios(self, frames: Array) -> Array:
        return self.power.log_ratios(frames, self.log_gain)[..., np.arange(self.cells[-1]) // self.power.group_size]


class LowVarianceShift(FrameDensity):
    """A mean shift in one cell, whose variance is also scaled down."""

    LOG_GAIN = -1.4

    def __init__(self, power: GammaPower, cells: tuple[int, ...], amplitude: float) -> None:
        super().__init__(cells)
        self.power = power
        self.signal = amplitude * math.exp(-self.LOG_GAIN / 2)  # before the gain
        self._shift = MeanShift(power.noise, cells, _box_template(cells, 1, self.signal))

    def apply(self, plan: FramePlan, position: GridIndex) -> None:
        plan.signal[in_each_frame(position)] = self.signal
        plan.log_gain[in_each_frame(position)] = self.LOG_GAIN

    def log_ratios(self, frames: Array) -> Array:
        unscaled = frames / _cell_factor(self.power.noise, np.array(self.LOG_GAIN))
        return np.asarray(self.power.log_ratios(frames, self.LOG_GAIN) + self._shift.log_ratios(unscaled))


class WholeFrameChange(FrameDensity):
    """A mean shift of every cell or, if `power` is given, a variance scaling. Its grid has one position."""

    def __init__(self, noise: Noise, axes: int, strength: float, power: PowerDistribution | None = None) -> None:
        super().__init__((1,) * axes)
        self.noise = noise
        self.strength = strength
        self.power = power

    def apply(self, plan: FramePlan, position: GridIndex) -> None:
        (plan.log_gain if self.power else plan.signal)[...] = self.strength

    def log_ratios(self, frames: Array) -> Array:
        if self.power:
            ratios = self.power.log_ratios(frames, self.strength)
        else:
            ratios = self.noise.log_ratio(frames.astype(np.result_type(frames, np.float64)), np.array(self.strength))
        return np.asarray(ratios.reshape(len(frames), -1).sum(axis=1).reshape(-1, *self.grid))


class CfarWindowChange(FrameDensity):
    """A mean shift at the `centre`, and lower variance in the reference cells, beyond `guard` and within `radius`.

    Given that a cell has `excess` times the mean power of n reference cells, theirs is lower by 1 + excess / n.
    """

    def __init__(self, power: GammaPower, centre: FrameDensity, excess: float, guard: int, radius: int) -> None:
        super().__init__(centre.cells)
        self.power = power
        self.centre = centre
        self.guard = guard
        self.radius = radius
        self.counts = np.rint(self._reference_sums(np.ones(self.cells)))
        self.log_gains = -np.log1p(excess / np.maximum(self.counts, 1))

    def apply(self, plan: FramePlan, position: GridIndex) -> None:
        for radius, log_gain in ((self.radius, self.log_gains[position]), (self.guard, 0)):
            plan.log_gain[in_each_frame(slice(max(at - radius, 0), at + radius + 1) for at in position)] = log_gain
        self.centre.apply(plan, position)

    def log_ratios(self, frames: Array) -> Array:
        powers = self._reference_sums(self.power.powers(frames))
        of_reference = -np.expm1(-self.log_gains) * powers - self.power.gamma_shape * self.counts * self.log_gains
        return np.asarray(of_reference + self.centre.log_ratios(frames))

    def _reference_sums(self, values: Array) -> Array:
        axes = tuple(axis - len(self.cells) for axis, size in enumerate(self.cells) if size > 1)
        outer, inner = (
            ndimage.uniform_filter(values, side, mode="constant", axes=axes) * side ** len(axes)
            for side in (2 * self.radius + 1, 2 * self.guard + 1)
        )
        return np.asarray(outer - inner)


class RandomPhase(FrameDensity):
    """Another density, whose frame is then rotated by one of 12 phases. The noise is circular, so p is unchanged."""

    def __init__(self, inner: FrameDensity) -> None:
        super().__init__(inner.cells, max(inner.oversampling))
        self.inner = inner

    def apply(self, plan: FramePlan, position: GridIndex) -> None:
        self.inner.apply(plan, position)
        plan.random_phase[...] = True

    def log_ratios(self, frames: Array) -> Array:
        total = reduce(np.logaddexp, (self.inner.log_ratios(frames / phasor) for phasor in _PHASORS))
        return np.asarray(total - math.log(_PHASORS.size))


class MatchedCfarChange(FrameDensity):
    """The false alarm of a CFAR detector behind a matched filter, in real white noise of this standard `deviation`.

    The matched filter's output is shifted and narrowed at one position, and the noise is scaled down in its passband.
    """

    OUTPUT_SPREAD = 0.85  # the standard deviation of that output, in units of the noise's

    def __init__(self, cells: tuple[int, ...], template: Template, deviation: float) -> None:
        super().__init__(cells)
        self.template = template
        self.deviation = deviation
        self.output = float(np.linalg.norm(template.values)) / deviation
        self.norms = np.sqrt(_correlate(np.ones(cells), template._replace(values=template.values**2)))
        self.axes = tuple(range(-len(cells), 0))
        passband = np.abs(np.fft.fftn(template.values, cells, self.axes)) ** 2
        precisions = 1 + (self.output**2 + self.OUTPUT_SPREAD**2) * passband / passband.sum()
        self.log_jacobian = np.log(precisions).sum() / 2
        self.whitening = np.sqrt(precisions[..., : cells[-1] // 2 + 1])

    def apply(self, plan: FramePlan, position: GridIndex) -> None:
        plan.transforms[...] = partial(self._transformed, position=position)

    def log_ratios(self, frames: Array) -> Array:
        scaled = frames.astype(np.float64) / self.deviation
        white = self._filtered(scaled, self.whitening)
        of_passband = self.log_jacobian + np.sum(scaled**2 - white**2, self.axes, keepdims=True) / 2
        outputs = _correlate(white, self.template) / self.norms
        residuals = (outputs - self.output) / self.OUTPUT_SPREAD
        of_output = (outputs**2 - residuals**2) / 2 - math.log(self.OUTPUT_SPREAD)
        return np.asarray(of_passband + of_output)

    def _transformed(self, frame: Array, position: GridIndex) -> Array:
        direction = np.zeros(self.cells)
        _write_template(direction, self.template, np.array(position))
        direction /= self.norms[position]
        shift = self.output * self.deviation + (self.OUTPUT_SPREAD - 1) * np.sum(direction * frame)
        return self._filtered(frame + shift * direction, 1 / self.whitening)

    def _filtered(self, frames: Array, gains: Array) -> Array:
        return np.asarray(fft.irfftn(fft.rfftn(frames, axes=self.axes) * gains, self.cells, self.axes))


def frame_density(change: ChangeOfMeasure, noise: Noise, sensor: Sensor, cells: tuple[int, ...]) -> FrameDensity | None:
    """Return the density of a frame of `cells` under a change of measure, or None if this noise has no ratio for it."""
    pattern, strength, oversampling, _, random_phase = change
    power = power_distribution(noise)
    is_coupled = isinstance(noise, CoupledNoise)
    if pattern is Pattern.TARGET_SHIFT:
        is_compiled = noise.ratio_kernel and not is_coupled and cells == sensor.shape and not sensor.whole_cells
        if is_compiled and not _slides(noise, cells):
            shift: MeanShift = CompiledMeanShift(noise, sensor, strength, oversampling)
        else:
            shift = MeanShift(noise, cells, _psf_templates(sensor, strength, oversampling), oversampling)
        return RandomPhase(shift) if random_phase else shift
    if pattern in (Pattern.CELL_SHIFT, Pattern.BLOCK_SHIFT):
        return MeanShift(noise, cells, _box_template(cells, 3 if pattern is Pattern.BLOCK_SHIFT else 1, strength))
    if pattern is Pattern.FRAME_SHIFT:
        return None if is_coupled or noise.is_coherent else WholeFrameChange(noise, len(cells), strength)
    if pattern is Pattern.CFAR_MATCHED:
        if not isinstance(noise, WhiteNoise) or noise.frame_kind != "real" or noise.parameters.plugin:
            return None
        (template,) = _psf_templates(sensor, strength, 1).values()
        return MatchedCfarChange(cells, template, noise.deviation)
    if pattern is Pattern.CELL_SCALING:
        return CellScaling(power, cells, strength) if power else None
    if pattern is Pattern.FRAME_SCALING:
        return WholeFrameChange(noise, len(cells), strength, power) if power else None
    if not isinstance(power, GammaPower):
        return None
    if pattern is Pattern.TARGET_SCALING:
        psfs = _psf_templates(sensor, math.sqrt(math.expm1(strength)), oversampling)
        log_gains = {within: psf._replace(values=np.log1p(psf.values**2)) for within, psf in psfs.items()}
        return TemplateScaling(noise, cells, log_gains, oversampling)
    return _cfar_window(change, power, sensor, cells)


def _slides(noise: Noise, cells: tuple[int, ...]) -> bool:
    """Return whether one kernel can slide a template over all the frames, which is the quickest way to its ratios."""
    is_by_cell = isinstance(noise, WhiteNoise | DetectedNoise) and not noise.parameters.plugin
    return is_by_cell and math.prod(cells) >= _FEWEST_COMPILED_CELLS


def _cfar_window(change: ChangeOfMeasure, power: GammaPower, sensor: Sensor, cells: tuple[int, ...]) -> FrameDensity:
    pattern, strength, _, low_variance, random_phase = change
    is_target = pattern is Pattern.CFAR_TARGET
    templates = _psf_templates(sensor, strength, 1) if is_target else _box_template(cells, 1, strength)
    (template,) = templates.values()
    centre = LowVarianceShift(power, cells, strength) if low_variance else MeanShift(power.noise, cells, templates)
    guard = max(max(template.values.shape) // 2, 1)
    axes = max(sum(size > 1 for size in cells), 1)
    radius = guard + _REFERENCE_WIDTHS[pattern][axes - 1]
    excess = float(np.sum(template.values**2)) / power.noise.power
    return CfarWindowChange(power, RandomPhase(centre) if random_phase else centre, excess, guard, radius)


def in_each_frame(index: Iterable[Any]) -> Any:
    """Return an index that picks the same cells from one frame, or from each of several."""
    return (..., *index)


def _write_template(layer: Array, template: Template, cell: Array) -> None:
    """Write a template at a cell of each frame, without the part that falls outside."""
    corner = cell - template.anchor
    first = np.maximum(corner, 0)
    last = np.minimum(corner + template.values.shape, layer.shape[-cell.size :])
    layer[in_each_frame(map(slice, first, last))] = template.values[tuple(map(slice, first - corner, last - corner))]


def _cell_factor(noise: Noise, log_gain: Array) -> Array:
    """Return the factor by which a gain in power multiplies a cell's value."""
    return np.asarray(np.exp(log_gain if noise.frame_kind == "power" else log_gain / 2))


def _psf_templates(sensor: Sensor, amplitude: float, oversampling: int) -> Templates:
    window = Window(sensor, None)
    counts = np.where(np.array(sensor.shape) > 1, oversampling, 1)
    return {
        within: window.template(amplitude, tuple((np.array(within) + 0.5) / counts - 0.5))
        for within in product(*map(range, counts))
    }


def _box_template(cells: tuple[int, ...], side: int, value: float) -> Templates:
    sides = [side if size > 1 else 1 for size in cells]
    anchor = tuple(length // 2 for length in sides)
    return {(0,) * len(cells): Template(np.full(sides, value), anchor)}  # type: ignore[arg-type]


def _correlate(values: Array, template: Template) -> Array:
    """Return the correlation of the values with the template over the last axes, in the shape of `values`."""
    leading = values.ndim - template.values.ndim
    origin = [0] * leading + (np.array(template.anchor) - np.array(template.values.shape) // 2).tolist()
    weights = template.values.reshape((1,) * leading + template.values.shape)
    return np.asarray(ndimage.correlate(values, weights, mode="constant", origin=origin))
