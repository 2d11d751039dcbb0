"""Soft interference cancellation: the likelihood ratio of one more target, given the tracks that share its cells.

A track with probability of existence r and signal s adds to each cell a mean and a variance, which are summed over
tracks:

    M = Σ r E[s],   V = Σ (r E[s²] - r² E[s]²)

V also has a term for the error of the assumed PSF (`model_error`), and is treated as more noise, independent from cell
to cell. For noise of power N, the cell and the particle's signal are both scaled by (1 + V / N)^(-1/2), after which the
single-target likelihood serves unchanged. Where V lies in one quadrature, N / 2 takes the place of N. M depends on what
the frames hold:

    real or complex values                  M is subtracted, after a fit of each track's phase if that is random
    magnitudes, of targets in phase         M is added to the particle's signal s, and the ratio is L(M + s) / L(M)
    other magnitudes                        M = 0, so all the tracks' power counts as noise
    other magnitudes, in spiky clutter      most of the tracks' power is added to the particle's power

In the code, the first, second and last cases are `subtracts`, `in_phase` and `in_power`. The last is needed because
a scaled echo does not look like spiky clutter, and a second target would be found in it.
Correlated speckle always takes the third case, whatever its frames hold.
"""

from typing import NamedTuple

import numpy as np

from tbdrun.arrays import AMPLITUDE, COMMON, ROW, VX, VY, Array, Positions
from tbdrun.filters.multi_bernoulli.kernels import boxes
from tbdrun.filters.multi_bernoulli.kernels import cells as kernels
from tbdrun.models.kernels.geometry import RULED_OUT
from tbdrun.models.kernels.prior import rule_out_slow
from tbdrun.models.likelihood import Likelihood, PatchLikelihood
from tbdrun.models.model import Model
from tbdrun.models.sensors.base import GaussianSensor, Sensor
from tbdrun.models.window import WindowSpec
from tbdrun.numerics.random import Random

_CROSS_TERM_FRACTION = 0.3  # of a track's power in spiky clutter: it counts as noise, for the random cross terms
_NEGLIGIBLE_SIGNAL = 0.3  # in noise standard deviations; a track's box ends where its signal stays below this
_MAX_EXTENT = 16  # cells, for sidelobes that never fall so low
_CHUNK_VALUES = 2**17  # PSF values at a time, so that they stay in the processor's cache


class TrackSamples(NamedTuple):
    """Some tracks, each as a probability of existence and samples of its state."""

    p_exist: Array  # (tracks,)
    samples: Array  # states (5, tracks, n) of equal weight


class SignalMoments(NamedTuple):
    """The mean and the variance that some tracks add to a box of cells each. All fields are (tracks, cells)."""

    cells: Array  # indices in the flattened frame
    mean: Array
    variance: Array


class Interference:
    """A frame, and the summed signal moments of the tracks that are to be cancelled from it."""

    def __init__(self, model: Model, window: WindowSpec, model_error: float) -> None:
        self.model = model
        self.model_error = model_error
        self.noise = noise = model.noise
        non_fluctuating = noise.given_power or noise
        self.noise_only = Likelihood(model.sensor, non_fluctuating, window)
        self.with_tracks = PatchLikelihood(model.sensor, non_fluctuating, window)
        self.window = self.noise_only.window
        # The cases of the module's docstring. In the rest, all the tracks' power counts as noise.
        is_white = not noise.axis_transforms
        self.subtracts = is_white and (noise.has_phase or noise.is_coherent)
        self.in_phase = is_white and not (self.subtracts or model.echo.hides_phase or model.echo.shape_by("frame"))
        self.in_power = non_fluctuating.is_spiky and not (self.subtracts or self.in_phase)
        self._fits_phases = self.subtracts and noise.is_coherent
        self.adds_to_signal = self.in_phase or self.in_power

        self.shape = np.array(model.sensor.shape)
        self._half_box = _signal_extent(model)
        self.radius = self._half_box + np.array(self.window.size) // 2  # within which a track matters to a particle
        self._geometry = (self.shape, model.frame.periods)
        self._box_sizes = np.minimum(2 * self._half_box + 1, self.shape)
        self._box = self._box_sizes.tolist()
        self._gaussian_widths = _gaussian_widths(model.sensor)
        self._line_shapes = [along.shape for along in np.indices(self._box, sparse=True)]

        self._mean = np.zeros(self.shape.prod(), complex if self._fits_phases else float)
        self._variance = np.zeros(self._mean.size)
        self._is_near = np.zeros(model.sensor.shape, np.uint8)
        self._scales, self._cell_scales = self.window.blank(fill=1)  # padded and flat, and a view of its cells
        self._offsets, self._cell_offsets = self.window.blank(fill=0)
        numbers, own_numbers = self.window.blank(fill=0, dtype=np.int32)
        numbers[:] = np.arange(numbers.size)
        self._in_plane = own_numbers.ravel()  # each cell's index in those planes
        self._added: list[Array] = []  # the cells that any track has touched in this frame
        self._stale: list[Array] = []  # those that have changed since `_refresh`

    def load(self, frame: Array) -> None:
        """Take a new frame, with no track in it yet."""
        for cells in self._added:
            self._mean[cells] = self._variance[cells] = 0
        self._cell_scales.fill(1)
        if self.adds_to_signal:
            self._cell_offsets.fill(0)
        self._is_near.fill(0)
        self._added = []
        self._stale = []
        self._frame = frame.ravel()
        self._cancelled: Array | None = None
        self.noise_only.load(frame)
        has_gains = self.model.sensor.cell_gains is not None
        # If so, the cancellation is one plane of gains, which the kernels apply as they go.
        self._only_scales = bool(self.noise_only.noise.ratio_kernel) and not (self.adds_to_signal or has_gains)

    def add(self, tracks: TrackSamples) -> SignalMoments:
        """Add these tracks to the interference, and return their moments so that they can be removed again."""
        sensor = self.model.sensor
        positions = sensor.to_cells(tracks.samples.reshape(len(tracks.samples), -1))
        positions = positions.reshape(-1, *tracks.samples.shape[1:])
        centres, cells, distances = boxes.boxes(np.ascontiguousarray(positions), self._half_box, *self._geometry)
        amplitudes = sensor.at_range(positions[ROW].ravel(), tracks.samples[AMPLITUDE].ravel())
        amplitudes = amplitudes.astype(np.float32).reshape(len(cells), -1)
        signal, power = boxes.signal_moments(self._responses(distances), amplitudes)
        if sensor.cell_gains is not None:
            gains = sensor.cell_gains.take(cells)
            signal, power = gains * signal, gains**2 * power
        moments = self._moments(cells, tracks.p_exist, signal, power)
        self._accumulate(moments, 1)
        self._added.append(cells)
        self.mark(self._is_near, centres, self.radius)
        return moments

    def mark(self, plane: Array, centres: Array, extent: Array, value: int = 1) -> None:
        """Set `plane` to `value` within `extent` (axes,) cells of each of the `centres` (boxes, axes)."""
        boxes.mark(plane.ravel(), np.ascontiguousarray(centres), extent, *self._geometry, value)

    def cells_of(self, positions: Positions) -> Array:
        """Return the cell nearest to each position, by its index in the flattened frame, as (n,)."""
        return kernels.cell_indices(positions, *self._geometry)

    def near_tracks(self, cells: Array | None) -> Array:
        """Return the indices of those of the `cells` (n,), or of all, in which a track matters to a particle."""
        return (
            np.flatnonzero(self._is_near.view(bool)) if cells is None else kernels.in_mask(cells, self._is_near.ravel())
        )

    def remove(self, moments: SignalMoments) -> None:
        """Take out of the interference what `add` put in."""
        self._accumulate(moments, -1)

    def log_ratios_of(self, states: Array, random: Random) -> Array:
        """Return the log likelihood ratio of one more target in each of the states (rows, n), as (n,).

        One that is slower than `min_speed` is ruled out.
        """
        model = self.model
        positions = model.sensor.coordinates(states[COMMON])
        amplitudes = self.noise.echo.fade(states[AMPLITUDE], random) if self.noise.given_power else states[AMPLITUDE]
        if not self._added:
            ratios, _ = self.noise_only.evaluate(positions, amplitudes)
        elif self._only_scales:
            ratios = self.ratios_with_tracks(positions, amplitudes)
        else:  # that is slow here, so it is only for the particles near a track
            ratios, _ = self.noise_only.evaluate(positions, amplitudes)
            near = self.near_tracks(self.cells_of(positions))
            near = near[ratios[near] > RULED_OUT]
            ratios[near] = self.ratios_with_tracks(tuple(along[near] for along in positions), amplitudes[near])
        if model.min_speed:
            rule_out_slow(states[VX], states[VY], model.min_speed, ratios)
        return ratios

    def ratios_with_tracks(self, positions: Positions, amplitudes: Array) -> Array:
        """Return the log likelihood ratios (n,) of targets in the frame, with the tracks cancelled."""
        self._refresh()
        length = max(_CHUNK_VALUES // self.window.steps.size, 16)
        if 0 < amplitudes.size <= length:
            return self._of_chunk(positions, amplitudes)
        ratios = np.empty(amplitudes.size, np.float32)
        for start in range(0, ratios.size, length):
            chunk = slice(start, start + length)
            ratios[chunk] = self._of_chunk(tuple(along[chunk] for along in positions), amplitudes[chunk])
        return ratios

    def _of_chunk(self, positions: Positions, amplitudes: Array) -> Array:
        if self._only_scales:
            return self.with_tracks.with_gains(positions, amplitudes, self._scales)
        patch = self.window.patch(self.window.around(positions, amplitudes))
        offsets = self._offsets if self.adds_to_signal else self._offsets[:0]
        response, corners, steps = patch.response, patch.corners, patch.steps
        without = kernels.apply_interference(response, corners, steps, self._scales, offsets, self.in_power)
        ratios = self.with_tracks.of_patch(positions, patch)
        if self.adds_to_signal:
            ratios -= self.with_tracks.of_patch(positions, patch._replace(response=without))
        return ratios

    def _responses(self, distances: Array) -> Array:
        """Return each sample's PSF over its track's box, as (tracks, cells, samples), from the distances of `boxes`."""
        if self._gaussian_widths is not None:
            return boxes.gaussian_responses(distances, self._gaussian_widths, self._box_sizes)
        _, tracks, _, count = distances.shape
        by_axis = (
            distances[axis, :, : self._box[axis]].reshape(tracks, *shape, count)
            for axis, shape in enumerate(self._line_shapes)
        )
        responses = np.empty((tracks, *self._box, count), np.float32)
        responses[...] = self.model.sensor.response(*by_axis)
        return responses.reshape(tracks, -1, count)

    def _moments(self, cells: Array, p_exist: Array, signal: Array, power: Array) -> SignalMoments:
        """Return each track's terms of M and V. `signal` and `power` are E[s] and E[s²], given existence."""
        if self._fits_phases:
            phasor, variance = self._fitted_phasor(cells, signal)
            signal = phasor * signal
            power = (np.abs(phasor) ** 2 + variance) * power
        elif self.model.echo.shape_by("frame"):
            power = self._fitted_power(cells, power) * power
        has_mean = self.subtracts or self.in_phase
        as_signal = (1 - _CROSS_TERM_FRACTION) * self.in_power
        return SignalMoments(cells, *boxes.terms(p_exist, signal, power, self.model_error, has_mean, as_signal))

    def _fitted_phasor(self, cells: Array, signal: Array) -> tuple[Array, Array]:
        """Return the posterior mean and variance (tracks, 1) of each signal's complex factor, from a CN(0, 1) prior."""
        rest = self._frame[cells] - self._mean[cells]
        weights = np.where(np.isnan(rest), 0, signal / (self.noise.power + self._variance[cells]))
        variance = 1 / (1 + (weights * signal).sum(axis=1, keepdims=True))
        return variance * np.nansum(weights * rest, axis=1, keepdims=True), variance

    def _fitted_power(self, cells: Array, power: Array) -> Array:
        """Return the linear MMSE estimate (tracks, 1) of the factor on each Swerling target's power in this frame."""
        floor = self.noise.power + self._variance[cells] + self.in_power * self._mean[cells]
        excess = self.noise.cell_power(self._frame[cells]) - floor
        weights = np.where(np.isnan(excess), 0, self.noise.look_count * power / (floor * (floor + 2 * power)))
        prior = self.model.echo.shape
        estimate = (prior + np.nansum(weights * excess, axis=1)) / (prior + (weights * power).sum(axis=1))
        return np.asarray(np.maximum(estimate, 0)[:, None])

    def _accumulate(self, moments: SignalMoments, sign: int) -> None:
        boxes.accumulate(self._mean, moments.cells, moments.mean, sign)
        boxes.accumulate(self._variance, moments.cells, moments.variance, sign)
        self._stale.append(moments.cells.ravel())

    def _refresh(self) -> None:
        """Recompute the cancelled frame, the scales and the offsets, in the cells whose M or V has changed."""
        if not self._stale:
            return
        cells = np.concatenate(self._stale)
        self._stale = []
        noise = self.noise
        # A variance along the signal's own phase falls in one quadrature, where the noise has half its power.
        has_known_phase = self.subtracts and noise.has_phase and noise.frame_kind == "complex"
        weight = 2 if self.in_phase or has_known_phase else 1
        is_first = self._cancelled is None
        self._cancelled = self._frame.copy() if self._cancelled is None else self._cancelled
        moments = (self._mean, self._variance, weight / noise.power)
        cancelled = (self._cancelled, self._scales, self._in_plane)
        boxes.cancel(cells, self._frame, *moments, self.subtracts, noise.frame_kind == "power", *cancelled)
        self.window.close_seams(self._scales)
        if self.adds_to_signal:
            self._offsets[self._in_plane[cells]] = self._mean[cells]
            self.window.close_seams(self._offsets)
        if is_first:
            self.with_tracks.load(self._cancelled)
        else:
            self.with_tracks.reload(self._cancelled, cells)


def _gaussian_widths(sensor: Sensor) -> Array | None:
    """Return the sigma of the PSF on each axis, if it is known to be Gaussian."""
    if not isinstance(sensor, GaussianSensor) or sensor.axis_tapers or sensor.parameters.plugin:
        return None
    return np.ones(len(sensor.shape)) * sensor.widths


def _signal_extent(model: Model) -> Array:
    """Return how many cells from its own the brightest target shows, plus one for a track's spread, as (axes,)."""
    distances = np.arange(-_MAX_EXTENT, _MAX_EXTENT + 0.1, 0.25)
    fades = 2 if model.echo.shape else 1
    rows = np.arange(1, model.frame.shape[ROW] + 1)
    brightest = model.sensor.at_range(rows, np.full(rows.size, max(model.amplitudes))).max()
    negligible = _NEGLIGIBLE_SIGNAL * model.noise.power**0.5 / (fades * brightest)
    extent = []
    for axis, size in enumerate(model.sensor.default_window()):
        if model.sensor.axis_tapers and model.sensor.axis_tapers[axis]:  # its sidelobes count as noise already
            extent.append(size // 2 + 1)
            continue
        profile = model.sensor.response(*(distances * (other == axis) for other in range(model.frame.axes)))
        extent.append(max(round(np.abs(distances)[np.abs(profile) > negligible].max(initial=0)), size // 2) + 1)
    return np.array(extent)
