"""A frame with the targets that are already tracked explained away.

In each cell the tracks add a mean signal M, and a variance V for what is not known of them. Where the frames show
a phase, M is subtracted. Where they lose it, M stays under a particle's own signal if the targets are in phase, and
otherwise all their power counts as V. That joins the noise: the cell and the particle's signal are both scaled down by
a gain, after which the kernels of one target serve as they are.

In spiky clutter a scaled echo is not like the noise, and a second target would be found in it. There the tracks' power
stays under the particle's.
"""

import math
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import AMPLITUDE, Array, Places
from tbdrun.filters.kernels import crowds
from tbdrun.models.kernels.geometry import RULED_OUT
from tbdrun.models.likelihood import Likelihood, PatchLikelihood
from tbdrun.models.model import Model
from tbdrun.models.window import WindowSpec
from tbdrun.numerics.random import Random

_SCATTERED = 0.3  # of a power that stays under a particle's: what stands for their beating
_FAINT = 0.3  # noise deviations; a track's box ends where its signal stays below this
_FURTHEST = 16  # cells, for sidelobes that never do
_CHUNK_VALUES = 2**17  # of written-out responses, which then stay in the cache


class Expected(NamedTuple):
    """What some tracks are like."""

    p_exist: Array
    samples: Array  # states (5, tracks, n) of equal weight


class Share(NamedTuple):
    """What some tracks add to a box of cells each, as (tracks, cells)."""

    cells: Array
    mean: Array
    variance: Array


class Others:
    def __init__(self, model: Model, window: WindowSpec, model_error: float) -> None:
        self.model = model
        self.model_error = model_error
        self.noise = noise = model.noise
        steady = noise.given_power or noise
        self.plain = Likelihood(model.sensor, steady, window)
        self.explained = PatchLikelihood(model.sensor, steady, window)
        self.window = self.plain.window
        self.subtracts = noise.has_phase or noise.is_coherent
        self.in_phase = not (self.subtracts or model.echo.hides_phase or model.echo.shape_by("frame"))

        self.in_power = steady.is_spiky and not (self.subtracts or self.in_phase)
        self.is_under = self.in_phase or self.in_power

        self.shape = np.array(model.sensor.shape)
        self._half_box = _signal_reach(model)
        self.range = self._half_box + np.array(self.window.size) // 2  # within which a track matters to a particle
        self._box = np.minimum(2 * self._half_box + 1, self.shape)
        self._strides = np.array([math.prod(self.shape[axis + 1 :]) for axis in range(self.shape.size)])
        self._steps = self._strides @ np.indices(tuple(self._box)).reshape(self._box.size, -1)

        self._mean = np.zeros(self.shape.prod(), complex if noise.is_coherent else float)
        self._variance = np.zeros(self._mean.size)
        self._is_near = np.zeros(model.sensor.shape, np.uint8)
        self._gains, self._cell_gains = self.window.blank(fill=1)
        self._offsets, self._cell_offsets = self.window.blank(fill=0)
        self._added: list[Array] = []
        self._stale: list[Array] = []

    def load(self, frame: Array) -> None:
        """A new frame, with no track in it yet."""
        for cells in self._added:
            self._mean[cells] = self._variance[cells] = 0
        self._cell_gains.fill(1)
        if self.is_under:
            self._cell_offsets.fill(0)
        self._is_near.fill(0)
        self._added = []
        self._stale = []
        self._frame = frame.ravel()
        self._seen: Array | None = None
        self.plain.load(frame)

    def add(self, tracks: Expected) -> Share:
        places = self.model.sensor.to_cells(tracks.samples.reshape(len(tracks.samples), -1))
        places = places.reshape(-1, *tracks.samples.shape[1:])
        centres = np.clip(np.rint(places.mean(axis=2).T), 0, self.shape - 1).astype(np.intp)
        corners = np.clip(centres - self._half_box, 0, self.shape - self._box)
        cells = (corners @ self._strides)[:, None] + self._steps
        signals = self._responses(corners, places) * tracks.samples[AMPLITUDE, ..., None].astype(np.float32)
        share = self._share(cells, tracks.p_exist[:, None], signals.mean(axis=1), np.square(signals).mean(axis=1))
        self._change(share, 1)
        self._added.append(cells)
        mark_boxes(self._is_near, centres, self.range, 1)
        return share

    def remove(self, share: Share) -> None:
        self._change(share, -1)

    def log_ratios(self, places: Places, amplitudes: Array, random: Random | None = None) -> Array:
        """Of one more target. Without `random`, its power is not drawn where `Likelihood.evaluate` would draw it."""
        if random and self.noise.given_power:
            amplitudes = self.noise.echo.fade(amplitudes, random)
        ratios, _ = self.plain.evaluate(places, amplitudes)
        if self._added:
            near = crowds.in_marked(crowds.cell_numbers(places, self.shape), self._is_near.ravel())
            near = near[ratios[near] > RULED_OUT]
            self._refresh()
            length = max(_CHUNK_VALUES // self.window.steps.size, 16)
            for start in range(0, near.size, length):
                chosen = near[start : start + length]
                ratios[chosen] = self._explained(tuple(along[chosen] for along in places), amplitudes[chosen])
        return ratios

    def _explained(self, places: Places, amplitudes: Array) -> Array:
        patch = self.window.patch(self.window.around(places, amplitudes))
        offsets = self._offsets if self.is_under else self._offsets[:0]
        without = crowds.modulate(patch.response, patch.corners, patch.steps, self._gains, offsets, self.in_power)
        ratios = self.explained.of_patch(places, patch)
        if self.is_under:
            ratios -= self.explained.of_patch(places, patch._replace(response=without))
        return ratios

    def _responses(self, corners: Array, places: Array) -> Array:
        """Of each sample in its track's box, as (tracks, samples, cells)."""
        distances = []
        for axis, size in enumerate(self._box):
            along = (corners[:, axis, None] - places[axis]).astype(np.float32)[..., None] + np.arange(
                size, dtype=np.float32
            )
            distances.append(along.reshape(*places.shape[1:], *np.where(np.arange(len(places)) == axis, size, 1)))
        responses = np.broadcast_to(self.model.sensor.response(*distances), (*places.shape[1:], *self._box))
        return responses.reshape(*places.shape[1:], -1)

    def _share(self, cells: Array, p_exist: Array, signal: Array, power: Array) -> Share:
        """`signal` and `power` are the means of h and of h², given that the target exists."""
        if self.noise.is_coherent:
            echo, doubt = self._fitted_echo(cells, signal)
            signal = echo * signal
            power = (np.abs(echo) ** 2 + doubt) * power
        elif self.model.echo.shape_by("frame"):
            power = self._fitted_power(cells, power) * power
        mean = p_exist * signal * (self.subtracts or self.in_phase)
        # A response errs most on its flanks, as when the blur is wider than assumed.
        error = self.model_error**2 * np.sqrt(power * power.max(axis=1, keepdims=True))
        if self.in_power:
            return Share(cells, (1 - _SCATTERED) * p_exist * power, p_exist * (_SCATTERED * power + error))
        return Share(cells, mean, p_exist * (power + error) - np.abs(mean) ** 2)

    def _fitted_echo(self, cells: Array, signal: Array) -> tuple[Array, Array]:
        """The mean and the variance of the complex factor on a track's signal in this frame, from a Gaussian prior."""
        rest = self._frame[cells] - self._mean[cells]
        weights = np.where(np.isnan(rest), 0, signal / (self.noise.power + self._variance[cells]))
        doubt = 1 / (1 + (weights * signal).sum(axis=1, keepdims=True))
        return doubt * np.nansum(weights * rest, axis=1, keepdims=True), doubt

    def _fitted_power(self, cells: Array, power: Array) -> Array:
        """The factor on a Swerling target's power in this frame: the best linear estimate from the cells' powers."""
        floor = self.noise.power + self._variance[cells] + self.in_power * self._mean[cells]
        excess = self.noise.cell_power(self._frame[cells]) - floor
        weights = np.where(np.isnan(excess), 0, self.noise.look_count * power / (floor * (floor + 2 * power)))
        prior = self.model.echo.shape
        estimate = (prior + np.nansum(weights * excess, axis=1)) / (prior + (weights * power).sum(axis=1))
        return np.asarray(np.maximum(estimate, 0)[:, None])

    def _change(self, share: Share, sign: int) -> None:
        cells = share.cells.ravel()
        np.add.at(self._mean, cells, sign * share.mean.ravel())
        np.add.at(self._variance, cells, sign * share.variance.ravel())
        self._stale.append(cells)

    def _refresh(self) -> None:
        """Bring the frame as particles see it, and their gains, in step with the tracks."""
        if not self._stale:
            return
        cells = np.concatenate(self._stale)
        self._stale = []
        noise = self.noise
        # A variance along the signal's own phase falls in one quadrature, where the noise has half its power.
        weight = 2 if self.in_phase or (noise.has_phase and noise.frame_kind == "complex") else 1
        gains = (1 + weight / noise.power * np.maximum(self._variance[cells], 0)) ** -0.5
        values = self._frame[cells] - self._mean[cells] if self.subtracts else self._frame[cells]
        indices = np.unravel_index(cells, self.window.shape)
        self._cell_gains[indices] = gains
        if self.is_under:
            self._cell_offsets[indices] = self._mean[cells]
        is_first = self._seen is None
        self._seen = self._frame.copy() if self._seen is None else self._seen
        self._seen[cells] = values * (gains**2 if noise.frame_kind == "power" else gains)
        if is_first:
            self.explained.load(self._seen)
        else:
            self.explained.reload(self._seen, cells)


def mark_boxes(plane: Array, centres: Array, reach: Array, value: int) -> None:
    """`centres` is (boxes, axes)."""
    for firsts, stops in zip(np.maximum(centres - reach, 0).tolist(), (centres + reach + 1).tolist(), strict=True):
        plane[tuple(map(slice, firsts, stops))] = value


def _signal_reach(model: Model) -> Array:
    """How many cells from its own the brightest target shows, on each axis, with one more for a track's spread."""
    distances = np.arange(-_FURTHEST, _FURTHEST + 0.1, 0.25)
    fades = 2 if model.echo.shape else 1
    faint = _FAINT * model.noise.power**0.5 / (fades * max(model.amplitudes))
    reach = []
    for axis, size in enumerate(model.sensor.default_window()):
        profile = model.sensor.response(*(distances * (other == axis) for other in range(model.frame.axes)))
        reach.append(max(round(np.abs(distances)[np.abs(profile) > faint].max(initial=0)), size // 2) + 1)
    return np.array(reach)
