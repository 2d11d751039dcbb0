"""The likelihood ratio of one frame, for any sensor and noise model.

    L(z | x) = p(z | a target in state x) / p(z | noise alone)

Independent cells that the target does not reach cancel, so the ratio is taken over a window around the target, and is
the product of the cells' own ratios there. See Gao and Li, "Detection and Tracking of a Moving Target Using SAR Images
with the Particle Filter-Based Track-Before-Detect Algorithm", 2014. Each noise model gives its own equation.
"""

from typing import Any, NamedTuple

import numpy as np

from tbdrun.arrays import ROW, Array, Positions
from tbdrun.models.averaging import average_over_power
from tbdrun.models.kernels.geometry import rule_out_beyond
from tbdrun.models.kernels.ratios import Gaussian, Matched, stamp_ratios, window_ratios
from tbdrun.models.kernels.whole_window import whole_window_ratios
from tbdrun.models.kernels.windows import Windows, scale_into
from tbdrun.models.noise import Noise
from tbdrun.models.sensors import Sensor
from tbdrun.models.window import Patch, Window, WindowSpec
from tbdrun.numerics.random import Random

# Where responses are written out, particles go through in chunks of this many values, which fit the cache.
_CHUNK_VALUES = 2**17
_FLOAT32 = np.dtype(np.float32)


class Stamp(NamedTuple):
    """A target's signal in noise units, and its cells in the padded frame, to be slid over the frame."""

    cells: Array
    signal: Array


class Likelihood:
    """The log likelihood ratio of a frame at many target positions. Call `load`, and then `log_ratio`.

    `window` is the size in cells of the window around a target, "full", or None for the sensor's default.
    """

    def __init__(self, sensor: Sensor, noise: Noise, window: WindowSpec = None) -> None:
        self.noise = noise
        self.window = Window(sensor, window, noise.widest_window)
        self._edges = sensor.frame_geometry.limits
        self._ratio_noise = (noise.given_power or noise).in_window(self.window)
        kernel = self._ratio_noise.ratio_kernel
        self._planes, self._cells = self.window.blank((kernel.planes,) if kernel else ())
        self._is_in_kernels = bool(kernel)
        self._evidence: Any = self._planes
        is_direct = kernel and not (kernel.is_whole_window or noise.given_power) and self.window.has_small_table
        self._direct_kernel = kernel if is_direct else None
        self._origin = int(np.dot(self.window.margins, self.window.strides))  # of the first cell in a plane
        # In white Gaussian noise a plane is just the frame times this.
        is_white = kernel and isinstance(kernel.formula, Gaussian) and len(sensor.shape) == 2
        self._white_scale: float = kernel.formula.scale if kernel and is_white else 0.0

    def load(self, frame: Array) -> None:
        """Make this the frame whose ratios are computed."""
        image = frame.reshape(self.window.shape)
        if self._white_scale and image.dtype == _FLOAT32 and image.flags.c_contiguous:
            scale_into(image, self._white_scale, self._planes, self._origin, self.window.strides[ROW])
        else:
            self._is_in_kernels = self._ratio_noise.suits_kernel(image)
            if not self._is_in_kernels:
                self._evidence = self._ratio_noise.prepare(image, self.window)
                return
            self._cells[...] = self._ratio_noise.for_kernel(image)
        self.window.close_seams(self._planes)

    def log_ratio(self, cells: Any, amplitudes: Any) -> Array:
        """Return log p(frame | target) - log p(frame | noise) for targets at `cells` (axes, ...), as (...).

        `amplitudes` broadcasts against a row of `cells`. A target outside the frame gets -1e30.
        """
        arrays = np.broadcast_arrays(*cells, amplitudes)
        *positions, levels = (np.array(values, np.float32).ravel() for values in arrays)
        if len(positions) != len(self.window.shape):
            raise ValueError(f"cells should have a row for each of {len(self.window.shape)} axes, not {len(positions)}")
        ratios, _ = self.evaluate(tuple(positions), levels)
        return ratios.reshape(np.broadcast(*arrays).shape)

    def evaluate(self, positions: Positions, amplitudes: Array, random: Random | None = None) -> tuple[Array, int]:
        """Return `log_ratio` for contiguous float32 arrays (n,), and the number of targets outside the frame.

        Some noise models can average over the target's power in this frame only by quadrature. With `random`, each
        particle draws that power instead. Its ratio is then an unbiased estimate, which is all that a particle filter
        needs.
        """
        kernel = self._direct_kernel
        if kernel and self._is_in_kernels:  # the usual case, with no call between
            out = np.empty(amplitudes.size, np.float32)
            windows = tuple(self.window.around(positions, amplitudes))
            return out, window_ratios(kernel.formula, kernel.log_factor, self._planes, windows, out)
        if not self.noise.given_power:
            return self._given_power(positions, amplitudes)
        if random:
            return self._given_power(positions, self.noise.echo.fade(amplitudes, random))
        return average_over_power(lambda gains: self._given_power(positions, amplitudes * gains), self.noise.echo.shape)

    def matched(self, positions: Positions) -> tuple[Array, Array, int]:
        """Return the matched filter's Σ h z and Σ h², each as (n,), and the number of targets outside the frame.

        The noise must be white and Gaussian. h is the signal of a target whose amplitude is one noise unit.
        """
        plane, _ = self.white_plane()
        count = positions[0].size
        out = np.empty(2 * count, np.float32)
        windows = self.window.around(positions, np.ones(count, np.float32))
        outside = window_ratios(Matched(1.0), 0.0, plane, tuple(windows), out)
        return out[:count], out[count:], outside

    def stamp(self, amplitude: float) -> Stamp | None:
        """Return the signal of a target on the first cell, or None if `of_stamp` cannot slide it over the frame."""
        window = self.window
        is_still = any(whole and cells > 1 for whole, cells in zip(window.whole, window.shape, strict=True))
        if is_still or not self._white_scale or window.sensor.range_law or window.sensor.cell_gains is not None:
            return None
        origin = tuple(np.zeros((2, 1), np.float32))
        patch = window.patch(window.around(origin, np.full(1, amplitude, np.float32) * self._white_scale))
        return Stamp(patch.corners + patch.steps, patch.response.ravel())

    def of_stamp(self, stamp: Stamp) -> Array:
        """Return that target's log ratio on each cell, as (cells,), several times faster than `evaluate` would."""
        out = np.empty(self.window.shape, np.float32)
        stamp_ratios(self._planes, self.window.strides[ROW], stamp.cells, stamp.signal, out)
        return out.ravel()

    def white_plane(self) -> tuple[Array, float]:
        """Return the padded frame of white Gaussian noise in noise units, and the scale from amplitudes to those."""
        assert self._ratio_noise.ratio_kernel
        return self._planes, self._ratio_noise.ratio_kernel.formula.scale

    def _given_power(self, positions: Positions, amplitudes: Array) -> tuple[Array, int]:
        """Return what `evaluate` does, without averaging over a power that is drawn once a frame."""
        is_light = self._is_in_kernels and self.window.has_small_table
        if not is_light and amplitudes.size > (chunk := max(_CHUNK_VALUES // self.window.steps.size, 16)):
            parts = [slice(start, start + chunk) for start in range(0, amplitudes.size, chunk)]
            found = [self._given_power(tuple(row[part] for row in positions), amplitudes[part]) for part in parts]
            ratios, outside = zip(*found, strict=True)
            return np.concatenate(ratios), sum(outside)
        return self._of_windows(self.window.around(positions, amplitudes))

    def _of_windows(self, windows: Windows, patch: Patch | None = None) -> tuple[Array, int]:
        out = np.empty(windows.amplitudes.size, np.float32)
        kernel = self._ratio_noise.ratio_kernel if self._is_in_kernels else None
        if kernel and kernel.is_whole_window:
            return out, whole_window_ratios(kernel.formula, kernel.planes, self._planes, tuple(windows), out)
        if kernel:
            return out, window_ratios(kernel.formula, kernel.log_factor, self._planes, tuple(windows), out)
        out[:] = self._ratio_noise.weigh(self._evidence, patch or self.window.patch(windows))
        return out, rule_out_beyond(windows.positions, self._edges, out)


class PatchLikelihood(Likelihood):
    """A likelihood for a frame of which a few cells change, and for signals that are given cell by cell."""

    def reload(self, frame: Array, cells: Array) -> None:
        """Load a frame that differs from the last one only in these cells of the flattened frame."""
        if self._ratio_noise.ratio_kernel and self._ratio_noise.ratio_kernel.is_by_cell:
            where: Any = (..., *np.unravel_index(cells, self.window.shape))
            self._cells[where] = self._ratio_noise.for_kernel(frame.take(cells))
            self.window.close_seams(self._planes)
        else:
            self.load(frame)

    def of_patch(self, positions: Positions, patch: Patch) -> Array:
        """Return the log ratios of targets at `positions` whose signals are those of `patch`, as (n,)."""
        ratios, _ = self._of_windows(self.window.written_out(positions, patch.response), patch)
        return ratios

    def with_gains(self, positions: Positions, amplitudes: Array, gains: Array) -> Array:
        """Return the log ratios (n,) of targets whose signals are multiplied by a padded plane, and by no other."""
        ratios, _ = self._of_windows(self.window.around(positions, amplitudes)._replace(gains=gains))
        return ratios
