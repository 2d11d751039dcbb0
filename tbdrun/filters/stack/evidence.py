"""A batch's frames as evidence: each cell standardised, and the matched filter along any path."""

import copy
import math
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import Array
from tbdrun.filters.stack.kernels import sampling
from tbdrun.filters.stack.paths import PathSpace
from tbdrun.models.model import Model
from tbdrun.models.noise import build_noise
from tbdrun.models.window import Template
from tbdrun.numerics.random import Random
from tbdrun.numerics.threads import thread_map

_SAMPLE = (1, 256, 1024)  # cells, from which the statistic's moments are taken
_PEAK_SNRS_DB = np.arange(-20, 41, 4.0)
_NOISE_CELLS = 20_000  # of each frame, from which its noise is measured
# The excess from which a frame's own noise is taken:
_UNEQUAL = 6.0  # in standard errors
_LEAST_UNEQUAL = 0.05  # and as a fraction
_CLIP = 4.0
_HIGHEST_SCORE = 12.0  # that the default clip allows at least
_LEAST_COVERAGE = 0.25  # of a whole path's variance, which a path is taken to have even if it is mostly masked
_ABSENT = 5.0  # the log likelihood ratio for which the ends of a path are left out of its track
_WING_SIGMA = 0.25  # to which a track is blanked
_LEAST_BLANKED = 2.5  # PSF sigmas


class CellStatistic:
    """A function of a cell with mean 0 and variance 1 in noise, whose mean a faint target raises as the PSF.

    In Gaussian noise it is the value or the power. In other noise it is the log likelihood ratio of a target at 0 dB,
    which is nearly the locally optimum detector. Without a phase, the PSF is that of the power.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.noise = noise = build_noise(model.noise.parameters, _SAMPLE[1:])
        self.has_phase = model.noise.has_phase
        self.is_gaussian = not (noise.is_spiky or noise.parameters.plugin)
        self.psf_sigmas = model.sensor.widths / (1 if self.has_phase else math.sqrt(2))  # type: ignore[attr-defined]
        self.mean, self.sigma, self.skewness = 0.0, 1.0, 0.0
        if self.is_gaussian and self.has_phase:
            self.sigma = math.sqrt(noise.linear_view(np.zeros(1)).variance)
            self._amplitudes = self._means = None
            return
        values = self._raw(noise.draw(np.zeros(_SAMPLE, np.float32), Random("cell statistic")))
        self.mean, self.sigma = float(values.mean()), float(values.std())
        if self.is_gaussian and noise.frame_kind != "real":
            self.mean, self.sigma = noise.power, noise.power / math.sqrt(noise.look_count)
        self.skewness = float(np.mean(((values - self.mean) / self.sigma) ** 3))
        self._amplitudes = np.array([0, *map(noise.amplitude, _PEAK_SNRS_DB)])
        signals = (np.full((1, 16, _SAMPLE[-1]), amplitude, np.float32) for amplitude in self._amplitudes)
        means = [self._raw(noise.draw(signal, Random("cell statistic"))).mean() for signal in signals]
        self._means = np.maximum.accumulate(means - means[0]) / self.sigma

    def __call__(self, frames: Array) -> tuple[Array, Array]:
        """Return the statistic (n, rows, columns) on the search's axes, and the gains (n,) of the frames' noise."""
        images = frames.reshape(-1, *self.model.sensor.shape)
        is_image = self.model.sensor.cells_are_position
        values = np.empty(images.shape if is_image else images.swapaxes(1, 2).shape, np.float32)

        def standardise(number: int) -> float:
            raw = self._raw(images[number])
            np.subtract(raw if is_image else raw.T, self.mean, out=values[number])
            ratio = _noise_ratio(values[number], self.sigma) if self._means is None else 1.0
            values[number] *= 1 / (self.sigma * ratio)
            return 1 / ratio

        return values, np.array(thread_map(standardise, range(len(images))))

    def amplitude(self, mean: float, cell: Array) -> float:
        """Return the amplitude of a target at `cell` (axes, 1) that gives the statistic this mean at its peak."""
        if self._means is None or self._amplitudes is None:
            amplitude = self.sigma * mean
        else:
            amplitude = math.sqrt(np.interp(mean, self._means, self._amplitudes**2))
        gains = self.model.sensor.cell_gains
        return amplitude / (
            1 if gains is None else gains[tuple(self.model.frame.nearest_cell(cell).astype(int))].item()
        )

    def _raw(self, frames: Array) -> Array:
        noise = self.noise
        if self.is_gaussian:
            return noise.linear_view(frames).frames if self.has_phase else noise.cell_power(frames)
        if noise.frame_kind == "complex" and not self.has_phase:
            return np.log1p(noise.cell_power(frames) / noise.power)
        one_cell = Template(np.full((1, 1), noise.amplitude(0)), (0, 0))
        ratios = noise.ratio_map(frames.reshape(-1, *frames.shape[-2:]), one_cell).reshape(frames.shape)
        return np.where(np.isnan(frames), np.nan, ratios)


def _noise_ratio(frame: Array, assumed: float) -> float:
    """Return a Gaussian frame's noise sigma over the assumed one, or 1 unless it is clearly higher.

    A lower one is not taken, since frames whose cells are correlated are scaled to just that.
    """
    sample = frame.ravel()[:: 1 + 2 * (frame.size // (2 * _NOISE_CELLS))]
    # Targets are bright, so the cells below 0 hold noise alone.
    below = sample[sample < 0]
    if not below.size:
        return 1.0
    ratio = math.sqrt(np.mean(np.square(below))) / assumed
    is_unequal = math.log(ratio) > max(_UNEQUAL / math.sqrt(2 * below.size), _LEAST_UNEQUAL)
    return ratio if is_unequal else 1.0


class Samples(NamedTuple):
    """The matched filter on some paths in each frame (m, n), with its derivatives by position (m, n, 2)."""

    psi: Array
    phi: Array
    psi_slopes: Array
    phi_slopes: Array


class Evidence:
    """The standardised cells of a batch, in which tracks that have been found are blanked."""

    def __init__(self, statistic: tuple[Array, Array], gains: Array, space: PathSpace, clip: float | None) -> None:
        self.values, own_gains = statistic
        self.space = space
        self.gains = own_gains * gains
        self.clip = clip or max(_CLIP, _HIGHEST_SCORE / math.sqrt(len(self.values)))
        self.psf_sigmas = np.where(space.shape > 1, space.psf_sigmas, 0)
        energies = [np.exp(-((np.arange(-50, 51) / sigma) ** 2)).sum() for sigma in space.psf_sigmas[space.shape > 1]]
        self.full_energy = float(np.prod(energies))  # Σ h² on a cell's centre, where it is largest
        typical_energy = math.prod(math.sqrt(math.pi) * sigma for sigma in self.psf_sigmas if sigma)
        self.blanked_radius = _LEAST_BLANKED  # of the latest track, in PSF sigmas
        self.least_variance = _LEAST_COVERAGE * min(typical_energy, self.full_energy) * float(np.sum(self.gains**2))

    def within(self, span: slice) -> "Evidence":
        """Return the same cells, with no weight on the frames outside a span."""
        part = copy.copy(self)
        part.gains = np.zeros_like(self.gains)
        part.gains[span] = self.gains[span]
        return part

    def sampled(self, paths: Array) -> Samples:
        """Return the matched filter along paths (m, 4), not clipped."""
        sums = np.empty((len(paths), len(self.values), 6))
        sampling.sample(self.values, self.space.positions(paths), self.psf_sigmas, self.space.periods, sums)
        gains = self.gains[:, None]
        return Samples(
            sums[..., 0] * self.gains, sums[..., 1] * self.gains**2, sums[..., 2:4] * gains, sums[..., 4:] * gains**2
        )

    def clipping(self, samples: Samples) -> Array:
        """Return the factors (m, n), of at most 1, by which clipping scales each frame."""
        return np.asarray(np.minimum(self.clip * np.sqrt(samples.phi) / (np.abs(samples.psi) + 1e-30), 1))

    def scores(self, samples: Samples) -> Array:
        """Return the stacked SNRs (m,)."""
        variances = np.maximum(samples.phi.sum(axis=1), self.least_variance)
        return np.asarray(np.sum(samples.psi * self.clipping(samples), axis=1) / np.sqrt(variances))

    def peak(self, path: Array, span: slice) -> float:
        """Return the least-squares height of the PSF along a path in these frames, in noise sigmas."""
        samples = self.sampled(path[None])
        return float(samples.psi[0, span].sum() / max(samples.phi[0, span].sum(), 1e-30))

    def span_of(self, path: Array) -> slice:
        """Return the frames in which a path holds its target: all, unless it is clearly absent at either end."""
        samples = self.sampled(path[None])
        psi, phi = (np.r_[0, values[0].cumsum()] for values in (samples.psi * self.clipping(samples), samples.phi))
        # The generalised log likelihood ratio of each run of frames, by its start and its stop.
        sums, variances = psi - psi[:, None], phi - phi[:, None]
        ratios = np.where(variances > 1e-9, sums * np.abs(sums) / (2 * np.maximum(variances, 1e-9)), -np.inf)
        ratios[0] += _ABSENT
        ratios[:, -1] += _ABSENT
        return (
            slice(*np.unravel_index(ratios.argmax(), ratios.shape))
            if np.isfinite(ratios.max())
            else slice(0, len(self.values))
        )

    def blank(self, path: Array, span: slice) -> None:
        """Mask the cells that a target on this path covers in these frames."""
        samples = self.sampled(path[None])
        heights = samples.psi[0] * self.gains / np.maximum(samples.phi[0], 1e-30)
        height = max(float(np.quantile(heights[span], 0.9)), _WING_SIGMA)
        self.blanked_radius = max(math.sqrt(2 * math.log(height / _WING_SIGMA)) + 0.5, _LEAST_BLANKED)
        radii = np.where(self.psf_sigmas > 0, np.maximum(self.blanked_radius * self.psf_sigmas, 1), 0.1)
        sampling.blank(self.values[span], self.space.positions(path)[span], radii, self.space.periods)
