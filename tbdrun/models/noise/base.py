"""The base classes of noise models. In a frame, NaN marks a cell that carries no evidence."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field, SerializeAsAny

from tbdrun.arrays import Array
from tbdrun.models.echo import STEADY, Echo
from tbdrun.models.noise_level import LevelDb
from tbdrun.models.taper import WeightedTransform
from tbdrun.models.window import Layout, Patch, Template, Window
from tbdrun.numerics.random import Random
from tbdrun.parameters.base import Problem
from tbdrun.parameters.component import ComponentSpec, Family, Part
from tbdrun.parameters.limits import Power


class NoiseSpec(ComponentSpec):
    """The scenario section of a noise model."""

    role = "noise model"
    part_traits = ("frame_kind",)
    frame_kind: ClassVar[str]

    @property
    def assumed_model(self) -> "NoiseSpec":
        """The section of the noise model that the frames are taken to follow."""
        return self

    @property
    def recording_path(self) -> Path | None:
        """The recording that the frames come from, or None if they are drawn from the model."""
        return None


class LevelSpec(NoiseSpec):
    """The section of a noise model whose level may differ from cell to cell."""

    level_db: LevelDb | None = Field(
        None,
        description="Each cell's noise over the stated power: a list, nested or not, or a `.npy` file, that broadcasts "
        "to the frame as in NumPy. `snr_db` stays relative to the stated power.",
    )


class PowerSpec(LevelSpec):
    """The section of a noise model that is scaled by its mean power."""

    power: Power = Field(1.0, description="Mean noise power in a cell.")


Correlation = Annotated[float, Field(ge=-0.999, le=0.999)]


class SpeckleSpec(PowerSpec):
    """The section of complex Gaussian noise, before or after detection, whose cells may be correlated."""

    correlation: Correlation | tuple[Correlation, ...] | None = Field(
        None,
        description="Correlation of neighbouring cells' complex values: one value, or one for each axis. It falls as "
        "this to the power of the squared distance, as it does behind a filter. A `sensor.taper` sets its own.",
    )


NOISE_MODELS = Family(NoiseSpec, "tbdrun.models.noise", extensible=True)
AnyNoiseModel = Annotated[NoiseSpec, NOISE_MODELS.whole(), SerializeAsAny()]


class RatioKernel(NamedTuple):
    """A noise model's compiled likelihood ratio: the first arguments of `window_ratios` or `whole_window_ratios`."""

    formula: Any
    log_factor: float = 0.0
    is_whole_window: bool = False
    planes: int = 1
    is_by_cell: bool = True  # whether `for_kernel` takes any cells, and not only whole frames


class LinearView(NamedTuple):
    """Frames that are approximately signal plus Gaussian noise, and the variance of that noise."""

    frames: Array
    variance: float


class Noise(Part, ABC):
    """A noise model, which draws frames and gives the likelihood ratio of a cell.

    A subclass defines `draw` and `log_ratio`, and `power` unless it is 1 or a parameter of that name. The other methods
    are built on those two, and the built-in models replace them with kernels.
    """

    role: ClassVar[str] = "noise model"
    frame_kind: str = "real"  # what a cell holds: real, complex, envelope or power
    ratio_is_matched_filter: ClassVar[bool] = False  # whether `ratio_map` is that filter, whitened where need be

    ratio_kernel: RatioKernel | None = None  # a kernel that replaces `weigh`
    echo: Echo = STEADY  # the target that its ratios are for
    given_power: "Noise | None" = None  # for a steady target, where its ratios are to be averaged over a frame's power
    is_spiky: ClassVar[bool] = False  # whether a texture varies its power from cell to cell
    look_count: int = 1  # how many independent powers a cell is the mean of
    axis_transforms: tuple[WeightedTransform | None, ...] = ()  # that correlate the cells of speckle, on each axis
    widest_window: int | None = None  # in cells on an axis

    def __init__(self, parameters: Any) -> None:
        self.parameters = parameters

    @classmethod
    def for_frames(cls, parameters: Any, shape: tuple[int, ...], echo: Echo) -> "Noise":
        """Return the noise model for frames of this shape, and for a target with this fluctuation and phase."""
        return cls(parameters)

    @classmethod
    def find_echo_conflicts(cls, parameters: Any, echo: Echo) -> Iterator[Problem]:
        """Yield the reasons why the model has no likelihood ratio for such a target, each with its key in `target`."""
        if echo.shape_by("cell") or echo.shape_by("frame"):
            yield (
                ("fluctuation",),
                f"{echo.fluctuation} does not go with {parameters.type} noise: a power that is drawn for each "
                f"{echo.draw} takes rayleigh or exponential, complex_gaussian, k or weibull",
            )
        if echo.phase == "random" and parameters.frame_kind in ("real", "complex"):
            yield ("phase",), f"random does not go with {parameters.type} noise, whose ratio is for a target of phase 0"

    @property
    def power(self) -> float:
        """The mean noise power in a cell: the N in SNR = A² / N."""
        return float(getattr(self.parameters, "power", 1.0))

    @property
    def has_phase(self) -> bool:
        """Whether a cell shows the sign of the signal."""
        return self.frame_kind in ("real", "complex") and not self.echo.hides_phase

    @property
    def is_coherent(self) -> bool:
        """Whether the target's cells share one unknown phase, so that they add up before it is dropped."""
        return self.frame_kind == "complex" and self.echo.phase == "random"

    @abstractmethod
    def draw(self, signal: Array, random: Random) -> Array:
        """Return frames that hold `signal` and fresh noise. Both are (frames, *the sensor's shape)."""

    @abstractmethod
    def log_ratio(self, values: Array, signal: Array) -> Array:
        """Return log p(value | signal) - log p(value | no signal), cell by cell. The arguments broadcast."""

    def amplitude(self, snr_db: float) -> float:
        """Return the amplitude A of a target with this SNR."""
        return float(np.sqrt(self.power * 10 ** (snr_db / 10)))

    def fluctuate(self, signal: Array, random: Random) -> Array:
        """Return the signal (frames, *cells) with the fluctuation of `echo`. With a random phase it is complex."""
        is_complex = self.frame_kind == "complex" or bool(self.axis_transforms)
        return self.echo.vary(signal, random, is_complex, self.look_count)

    def for_ranking(self) -> "Noise":
        """Return a quick model whose ratio at a cell's centre stands for a target anywhere in the cell."""
        return self.given_power or self

    def in_window(self, window: Window) -> "Noise":
        """Return the model that gives the ratios of such windows. It is this one, unless its kernel needs them."""
        return self

    def suits_kernel(self, frame: Array) -> bool:
        """Return whether `ratio_kernel` holds for this frame."""
        return self.ratio_kernel is not None

    def for_kernel(self, frames: Array) -> Array:
        """Return the frames in the units that `ratio_kernel` takes."""
        return frames

    def prepare(self, frames: Array, layout: Layout) -> Any:
        """Return what `weigh` needs of the frames: here, their padded and flattened cells."""
        return layout.pad(frames, dtype=np.result_type(frames, np.float32))

    def weigh(self, evidence: Any, patch: Patch) -> Array:
        """Return the log likelihood ratio of each particle's window, as (n,)."""
        values = evidence[patch.steps[:, None] + patch.corners]
        return np.asarray(self._known_ratio(values, patch.response).sum(axis=0))

    def ratio_map(self, frames: Array, template: Template) -> Array:
        """Return the log likelihood ratio of a target in each cell of each frame, in float64 and in their shape."""
        values = frames.astype(np.result_type(frames, np.float64))
        total = np.zeros(frames.shape)
        for signal, targets, cells in template.shifts(frames.shape):
            total[targets] += self._known_ratio(values[cells], np.array(signal))
        return total

    def linear_view(self, frames: Array) -> LinearView:
        """Return the frames as approximately signal plus Gaussian noise. Proposal densities are built on this."""
        if self.frame_kind == "real":
            return LinearView(frames, self.power)
        if self.has_phase:
            return LinearView(frames.real, self.power / 2)
        if self.frame_kind == "complex":
            frames = np.abs(frames)
        envelope = np.sqrt(np.maximum(frames, 0)) if self.frame_kind == "power" else frames
        # With a faint target the mean envelope is above the signal by about half the noise amplitude.
        return LinearView(envelope - 0.5 * self.power**0.5, self.power / 2)

    def cell_power(self, frames: Array) -> Array:
        """Return the power in each cell of the frames, in their shape."""
        if self.frame_kind == "power":
            return frames
        return np.asarray(np.square(np.abs(frames) if frames.dtype.kind == "c" else frames))

    def amplified(self, frames: Array, power_gains: Array) -> Array:
        """Return the frames with each cell's power multiplied by its gain. The two broadcast."""
        return np.asarray(frames * (power_gains if self.frame_kind == "power" else np.sqrt(power_gains)))

    def _known_ratio(self, values: Array, signal: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return np.where(np.isnan(values), 0.0, self.log_ratio(values, signal))


class CoupledNoise(Noise):
    """A noise model whose cells are not independent, so that only a whole window has a likelihood ratio."""

    def log_ratio(self, values: Array, signal: Array) -> Array:
        raise TypeError("The cells of this noise model have no ratios of their own; use ratio_map.")

    def ratio_map(self, frames: Array, template: Template) -> Array:
        size = template.values.shape
        layout = Layout(frames.shape[-len(size) :], size, tuple(cells - 1 for cells in size))
        inside = np.flatnonzero(layout.pad(np.broadcast_to(True, frames.shape), False, bool))
        corners = (inside - np.dot(template.anchor, layout.strides)).astype(np.uint32)
        response = np.broadcast_to(template.values.reshape(-1, 1), (layout.steps.size, corners.size))
        return self.weigh(self.prepare(frames, layout), Patch(corners, layout.steps, response)).reshape(frames.shape)


def complex_normal(shape: tuple[int, ...], random: Random) -> Array:
    """Return circular complex Gaussian draws with unit variance in each quadrature."""
    return random.normal(*shape, 2).view(np.complex64)[..., 0]
