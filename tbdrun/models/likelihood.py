"""The likelihood ratio of one frame, for any sensor and noise law."""

from typing import Any, NamedTuple

import numpy as np

from tbdrun.arrays import ROW, Array, Places
from tbdrun.models.averaging import average_over_power
from tbdrun.models.kernels.geometry import rule_out_beyond
from tbdrun.models.kernels.pooled import pooled_ratios
from tbdrun.models.kernels.ratios import Gaussian, Matched, stamp_ratios, window_ratios
from tbdrun.models.kernels.windows import Windows, scale_into
from tbdrun.models.noise import Noise
from tbdrun.models.sensors import Sensor
from tbdrun.models.window import Patch, Window, WindowSpec
from tbdrun.numerics.random import Random

# Where responses are written out, particles go through in chunks of this many values, which fit the cache.
_CHUNK_VALUES = 2**17
_FLOAT32 = np.dtype(np.float32)


class Stamp(NamedTuple):
    """A signal in noise units, and its cells in the padded frame."""

    cells: Array
    signal: Array


class Likelihood:
    def __init__(self, sensor: Sensor, noise: Noise, window: WindowSpec = None) -> None:
        self.noise = noise
        self.window = Window(sensor, window)
        self._law = noise.given_power or noise
        law = self._law.kernel_law
        self._planes, self._cells = self.window.blank((law.planes,) if law else ())
        self._is_in_kernels = bool(law)
        self._evidence: Any = self._planes
        is_direct = law and not law.is_pooled and self._law is noise and self.window.has_small_table
        self._direct_law = law if is_direct else None
        self._origin = int(np.dot(self.window.margins, self.window.strides))  # of the first cell in a plane
        # In white Gaussian noise a plane is just the frame times this.
        is_white = law and isinstance(law.formula, Gaussian) and len(sensor.shape) == 2
        self._white_scale: float = law.formula.scale if law and is_white else 0.0

    def load(self, frame: Array) -> None:
        image = frame.reshape(self.window.shape)
        if self._white_scale and image.dtype == _FLOAT32 and image.flags.c_contiguous:
            scale_into(image, self._white_scale, self._planes, self._origin, self.window.strides[ROW])
            return
        self._is_in_kernels = self._law.suits_kernel(image)
        if self._is_in_kernels:
            self._cells[...] = self._law.for_kernel(image)
        else:
            self._evidence = self._law.prepare(image, self.window)

    def log_ratio(self, cells: Any, amplitudes: Any) -> Array:
        """log p(frame | target) - log p(frame | noise) for targets at `cells`, which has a row for each axis.

        A target outside the frame gets -1e30.
        """
        arrays = np.broadcast_arrays(*cells, amplitudes)
        *places, levels = (np.array(values, np.float32).ravel() for values in arrays)
        if len(places) != len(self.window.shape):
            raise ValueError(f"cells should have a row for each of {len(self.window.shape)} axes, not {len(places)}")
        ratios, _ = self.evaluate(tuple(places), levels)
        return ratios.reshape(np.broadcast(*arrays).shape)

    def evaluate(self, places: Places, amplitudes: Array, random: Random | None = None) -> tuple[Array, int]:
        """`log_ratio` for contiguous float32 arrays of one length, and the number outside the frame.

        Some laws can average over the target's power in this frame only by quadrature. With `random`, each particle
        draws that power instead. Its ratio then has the right mean, which is all that a particle filter needs.
        """
        law = self._direct_law
        if law and self._is_in_kernels:  # the usual case, with no call between
            out = np.empty(amplitudes.size, np.float32)
            windows = (places, amplitudes, self.window.geometry, self.window.fixed_table)
            return out, window_ratios(law.formula, law.log_factor, self._planes, windows, out)
        if self._law is self.noise:
            return self._given_power(places, amplitudes)
        if random:
            return self._given_power(places, self.noise.echo.fade(amplitudes, random))
        return average_over_power(lambda gains: self._given_power(places, amplitudes * gains), self.noise.echo.shape)

    def matched(self, places: Places) -> tuple[Array, Array, int]:
        """In white Gaussian noise: Σ h z and Σ h² for an amplitude of one noise unit, and the number outside."""
        plane, _ = self.white_plane()
        count = places[0].size
        out = np.empty(2 * count, np.float32)
        windows = self.window.around(places, np.ones(count, np.float32))
        outside = window_ratios(Matched(1.0), 0.0, plane, tuple(windows), out)
        return out[:count], out[count:], outside

    def stamp(self, amplitude: float) -> Stamp | None:
        """A target on the first cell, if `of_stamp` can slide it over the frame."""
        window = self.window
        is_still = any(whole and cells > 1 for whole, cells in zip(window.whole, window.shape, strict=True))
        if is_still or not self._white_scale:
            return None
        origin = tuple(np.zeros((2, 1), np.float32))
        patch = window.patch(window.around(origin, np.full(1, amplitude, np.float32) * self._white_scale))
        return Stamp(patch.corners + patch.steps, patch.response.ravel())

    def of_stamp(self, stamp: Stamp) -> Array:
        """The log ratio of that target on each cell of the flattened frame, several times sooner than by `evaluate`."""
        out = np.empty(self.window.shape, np.float32)
        stamp_ratios(self._planes, self.window.strides[ROW], stamp.cells, stamp.signal, out)
        return out.ravel()

    def white_plane(self) -> tuple[Array, float]:
        """In white Gaussian noise: the padded frame in noise units, and what turns an amplitude into those."""
        assert self._law.kernel_law
        return self._planes, self._law.kernel_law.formula.scale

    def _given_power(self, places: Places, amplitudes: Array) -> tuple[Array, int]:
        is_light = self._is_in_kernels and self.window.has_small_table
        if not is_light and amplitudes.size > (chunk := max(_CHUNK_VALUES // self.window.steps.size, 16)):
            parts = [slice(start, start + chunk) for start in range(0, amplitudes.size, chunk)]
            found = [self._given_power(tuple(row[part] for row in places), amplitudes[part]) for part in parts]
            ratios, outside = zip(*found, strict=True)
            return np.concatenate(ratios), sum(outside)
        return self._of_windows(self.window.around(places, amplitudes))

    def _of_windows(self, windows: Windows, patch: Patch | None = None) -> tuple[Array, int]:
        out = np.empty(windows.amplitudes.size, np.float32)
        law = self._law.kernel_law if self._is_in_kernels else None
        if law and law.is_pooled:
            return out, pooled_ratios(law.formula, law.planes, self._planes, tuple(windows), out)
        if law:
            return out, window_ratios(law.formula, law.log_factor, self._planes, tuple(windows), out)
        out[:] = self._law.weigh(self._evidence, patch or self.window.patch(windows))
        sensor = self.window.sensor
        return out, rule_out_beyond(windows.places, sensor.low, sensor.high, out)


class PatchLikelihood(Likelihood):
    """For a frame that changes in places, and for signals that are given cell by cell."""

    def reload(self, frame: Array, cells: Array) -> None:
        """`load`, where only these cells of the flattened frame have changed."""
        if self._law.kernel_law and self._law.kernel_law.is_by_cell:
            where: Any = (..., *np.unravel_index(cells, self.window.shape))
            self._cells[where] = self._law.for_kernel(frame.take(cells))
        else:
            self.load(frame)

    def of_patch(self, places: Places, patch: Patch) -> Array:
        ratios, _ = self._of_windows(self.window.written_out(places, patch.response), patch)
        return ratios
