"""What every noise law provides. In a frame, NaN marks a cell that carries no evidence."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.window import Layout, Patch, Template
from tbdrun.numerics.random import Random


class Noise(ABC):
    """Draws frames and gives the likelihood ratio of a cell.

    A subclass defines `draw` and `log_ratio`, and `power` unless it is 1 or a parameter of that name. The other
    methods are built on those two, and the built-in laws replace them with kernels.
    """

    role: ClassVar[str] = "noise law"
    frame_kind: ClassVar[str] = "real"  # what a cell holds: real, complex, envelope or power

    kernel_law: tuple[Any, float] | None = None  # for `window_ratios`, which then takes the place of `weigh`

    def __init__(self, parameters: Any) -> None:
        self.parameters = parameters

    @property
    def power(self) -> float:
        """Mean noise power in a cell: the N in SNR = A² / N."""
        return float(getattr(self.parameters, "power", 1.0))

    @property
    def has_phase(self) -> bool:
        """Whether a cell shows the sign of the signal."""
        return self.frame_kind in ("real", "complex")

    @abstractmethod
    def draw(self, signal: Array, random: Random) -> Array:
        """Frames that hold `signal`, which is (frames, rows, columns), and fresh noise."""

    @abstractmethod
    def log_ratio(self, values: Array, signal: Array) -> Array:
        """log p(value | signal) - log p(value | no signal), cell by cell. The arguments broadcast."""

    def amplitude(self, snr_db: float) -> float:
        return float(np.sqrt(self.power * 10 ** (snr_db / 10)))

    def fluctuate(self, signal: Array, random: Random) -> Array:
        """The signal of a fluctuating target, for the laws that allow one."""
        return signal

    def for_kernel(self, frames: Array) -> Array:
        """The frames in the units that `kernel_law` takes."""
        return frames

    def prepare(self, frames: Array, layout: Layout) -> Any:
        """What `weigh` needs to know of the frames."""
        return layout.pad(frames, dtype=np.result_type(frames, np.float32))

    def weigh(self, evidence: Any, patch: Patch) -> Array:
        """The log ratio of each particle's window."""
        values = evidence[patch.steps[:, None] + patch.corners]
        return np.asarray(self._known_ratio(values, patch.response).sum(axis=0))

    def ratio_map(self, frames: Array, template: Template) -> Array:
        """The log ratio, in float64, of a target in each cell of each frame."""
        values = frames.astype(np.result_type(frames, np.float64))
        total = np.zeros(frames.shape)
        for signal, targets, cells in template.shifts(frames.shape):
            total[targets] += self._known_ratio(values[cells], np.array(signal))
        return total

    def linear_view(self, frames: Array) -> tuple[Array, float]:
        """The frames as roughly signal plus Gaussian noise, and its variance. Proposals are built on this."""
        if self.frame_kind == "real":
            return frames, self.power
        if self.frame_kind == "complex":
            return frames.real, self.power / 2
        envelope = np.sqrt(np.maximum(frames, 0)) if self.frame_kind == "power" else frames
        # With a faint target the mean envelope is above the signal by about half the noise amplitude.
        return envelope - 0.5 * self.power**0.5, self.power / 2

    def cell_power(self, frames: Array) -> Array:
        return frames if self.frame_kind == "power" else np.asarray(np.abs(frames) ** 2)

    def _known_ratio(self, values: Array, signal: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return np.where(np.isnan(values), 0.0, self.log_ratio(values, signal))


class CoupledNoise(Noise):
    """A law whose cells are not independent, so that only a whole window has a ratio."""

    def log_ratio(self, values: Array, signal: Array) -> Array:
        raise TypeError("The cells of this noise law have no ratios of their own; use ratio_map.")

    def ratio_map(self, frames: Array, template: Template) -> Array:
        size = template.values.shape
        layout = Layout(frames.shape[-2:], size, (size[0] - 1, size[1] - 1))
        inside = np.flatnonzero(layout.pad(np.broadcast_to(True, frames.shape), False, bool))
        corners = (inside - template.anchor[0] * layout.padded[1] - template.anchor[1]).astype(np.uint32)
        response = np.broadcast_to(template.values.reshape(-1, 1), (layout.steps.size, corners.size))
        return self.weigh(self.prepare(frames, layout), Patch(corners, layout.steps, response)).reshape(frames.shape)


def complex_normal(shape: tuple[int, ...], random: Random) -> Array:
    """Unit variance in each quadrature."""
    return random.normal(*shape, 2).view(np.complex64)[..., 0]
