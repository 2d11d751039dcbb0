"""Maximum-likelihood fits of the noise distributions to frames, and measures of how well each matches the tail.

The n values are binned, with bins that narrow towards both tails. With f the fraction of the values in each bin, and p
a distribution's probability of that bin, the binned likelihood is highest where the Kullback-Leibler divergence

    D = sum over the bins of f ln(f / p)

is lowest. The Gaussian takes the sample mean and standard deviation instead. Fits with k parameters are ranked by the
Bayesian information criterion (BIC), in the form D + k ln(n) / (2 n), where correlated cells count for less in n.
"""

import bisect
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, special

from tbdrun.arrays import Array
from tbdrun.errors import InputError
from tbdrun.recordings.cleaning.distributions import exceedance
from tbdrun.recordings.cleaning.robust import median
from tbdrun.recordings.noise.speckle_correlation import speckle_correlations

TAIL_PROBABILITIES = (1e-2, 1e-3, 1e-4)

_MIN_VALUES = 200
_MAX_VALUES = 4_000_000
_MIN_IN_TAIL = 10
_SHAPE_BOUNDS = {"k": (0.05, 100.0), "weibull": (0.1, 2.0), "looks": (1.0, 1000.0)}
_CLUTTER = ("k", "weibull")
_SPECKLE = ("complex_gaussian", "rayleigh", "exponential")
_MAX_TEXTURE_CELLS = 16
_CLEARLY_BETTER = 3  # times less divergence


@dataclass(frozen=True)
class DistributionFit:
    """A fitted distribution. Its `exceedance` takes levels: values of real frames, or magnitudes of complex ones."""

    section: dict[str, Any]  # the keys of a `noise` section
    exceedance: Callable[[Array], Array]
    parameters: int  # the number that were fitted
    usable: bool = True  # False if it lacks a correlation that the frames have


@dataclass(frozen=True)
class RankedFits:
    """The ranked fits to one set of frames, with the data that they were fitted to."""

    fits: list[DistributionFit]  # the best first
    levels: Array  # (n,): the unmasked values or magnitudes, sorted
    notes: tuple[str, ...]

    @property
    def best(self) -> DistributionFit:
        return self.fits[0]

    def misfit(self, fit: DistributionFit) -> float:
        """Return the Kullback-Leibler divergence D of the fit from the binned data, in nats per cell."""
        return _divergence(fit.exceedance, *_bins(self.levels))

    def tail_fraction(self, fit: DistributionFit, probability: float) -> float | None:
        """Return the fraction of the cells above the fit's threshold for `probability`, or None with too few cells."""
        if probability * self.levels.size < _MIN_IN_TAIL:
            return None
        below = bisect.bisect(self.levels, False, key=lambda level: bool(fit.exceedance(level) < probability))
        return 1 - below / self.levels.size


def fit_distributions(frames: Array, kind: str = "real") -> RankedFits:
    """Fit and rank every distribution that `frames` (frames, *cells) could follow.

    `kind` is "envelope" or "power" where real frames are known to be of that kind.
    """
    frames = frames[:: 1 + frames.size // _MAX_VALUES]
    is_complex = np.iscomplexobj(frames)
    levels = np.sort((np.abs(frames) if is_complex else frames)[~np.isnan(frames)].astype(np.float64))
    if levels.size < _MIN_VALUES or levels[0] == levels[-1]:
        raise InputError(f"A fit needs at least {_MIN_VALUES} cells that are not masked, and that vary.")
    bins = _bins(levels)
    if is_complex:
        fits = [_fit_envelope(name, "envelope", levels, bins) for name in ("complex_gaussian", *_CLUTTER)]
    else:
        fits = [_fit_gaussian(frames, levels), *(_fit_detected(levels, bins, kind) if levels[0] >= 0 else [])]
    for fit in fits:
        if detector := fit.section.get("detector"):
            fit.section["texture_cells"] = _texture_cells(np.sqrt(frames) if detector == "power" else frames)
        elif fit.section["type"] in _SPECKLE:
            fit.section.update(_correlation_key(frames, fit.section))
    correlation = next((fit.section.get("correlation", 0) for fit in fits if fit.section["type"] in _SPECKLE), 0)
    fits = [replace(fit, usable=not (correlation and fit.section["type"] in _CLUTTER)) for fit in fits]
    # With the BIC penalty, an extra parameter must give a clearly better fit.
    samples = max(levels.size / _cells_per_sample(correlation, frames.ndim - 1), 2)
    penalty = math.log(samples) / (2 * samples)
    fits.sort(key=lambda fit: _divergence(fit.exceedance, *bins) + penalty * fit.parameters)
    closest = fits[0]
    fits.sort(key=lambda fit: not fit.usable)
    best = fits[0].section
    notes = list(_advice(best, is_complex, kind))
    if not closest.usable:
        notes.append(
            f"Warning: the tail is more like that of {closest.section['type']} clutter, which has no model of "
            "correlated cells. Unless that tail is the targets', expect too many false alarms: set assume.noise_level "
            "if the level differs by cell, and otherwise set the thresholds with --calibrate-on."
        )
    if best["type"] == "gaussian" and abs(levels.mean()) > 0.2 * levels.std():
        notes.append(f"The mean is {levels.mean():.4g}, and the model's is 0: clean with `level` or `static`.")
    return RankedFits(fits, levels, tuple(notes))


def _advice(section: dict[str, Any], is_complex: bool, kind: str) -> Iterator[str]:
    """Yield notes on how to use the best fit's `noise` section."""
    if section["type"] == "complex_gaussian":
        yield (
            "complex_gaussian takes a steady target's phase as 0. Where it is unknown, as in most recordings, set "
            f"target.phase to random, or use noise: {{type: rayleigh, power: {section['power']:.4g}}}."
        )
    if section["type"] in _SPECKLE and "correlation" in section:
        yield "Neighbouring cells share their noise. If an FFT made them, sensor.taper says more than `correlation`."
    if detector := section.get("detector"):
        if is_complex:
            yield "`detector: envelope` is for an echo of unknown phase, and takes the magnitude of these frames."
        elif kind == "real":
            yield f"The frames are taken as {detector}s. Spiky envelopes look like powers; --scenario says which."
        if section["texture_cells"] > 1:
            yield "Filters are much faster with assume.noise.texture_cells 1, which ignores the shared texture."


def _cells_per_sample(correlation: Any, axes: int) -> float:
    """Return how many correlated cells say as much as one independent cell: the sum of their powers' correlations."""
    lags = np.arange(-100, 101)
    return math.prod(float(np.sum(value ** (2 * lags**2))) for value in np.full(axes, correlation))


def _correlation_key(frames: Array, section: dict[str, Any]) -> dict[str, Any]:
    """Return the `correlation` of a section of complex Gaussian noise, before or after detection, if it has any."""
    envelopes = np.sqrt(frames) if section["type"] == "exponential" else np.abs(frames)
    found = [round(value, 3) for value in speckle_correlations(envelopes, section.get("looks", 1))]
    if not any(found):
        return {}
    return {"correlation": found[0] if len(set(found)) == 1 else found}


def _fit_detected(levels: Array, bins: tuple[Array, Array], kind: str) -> list[DistributionFit]:
    """Return the fits for non-negative data, as the output of an envelope or a square-law detector."""
    detectors = [kind] if kind in ("envelope", "power") else ["envelope", "power"]
    gaussian_names = {"envelope": "rayleigh", "power": "exponential"}
    fits = [_fit_envelope(gaussian_names[detector], detector, levels, bins) for detector in detectors]
    for distribution in _CLUTTER:
        # A Weibull power is a Weibull envelope of half the shape, so a tie goes to the first.
        tried = [_fit_envelope(distribution, detector, levels, bins) for detector in detectors]
        divergences = [_divergence(fit.exceedance, *bins) + rank / levels.size for rank, fit in enumerate(tried)]
        fits.append(tried[int(np.argmin(divergences))])
    if kind != "envelope":
        fit = _fit_envelope("looks", "power", levels, bins)
        power = fit.section["power"]
        if (looks := round(fit.section["shape"])) > 1:
            section = {"type": "exponential", "power": power, "looks": looks}
            with_looks = DistributionFit(section, lambda level: exceedance("looks", looks, level / power), parameters=2)
            # Any bright image would pass for many looks, so frames of unknown kind must show the gamma's skew.
            gaussian = _divergence(lambda level: special.ndtr((levels.mean() - level) / levels.std()), *bins)
            if kind == "power" or _CLEARLY_BETTER * _divergence(with_looks.exceedance, *bins) < gaussian:
                fits.append(with_looks)
    return fits


def _bins(levels: Array) -> tuple[Array, Array]:
    """Return the bins' inner edges (bins - 1,) and the fraction of the sorted `levels` in each (bins,).

    Edges lie between distinct values, so that quantised data are binned without bias.
    """
    tail = np.geomspace(0.05, min(0.05, _MIN_IN_TAIL / levels.size), 12)
    ranks = (np.r_[tail, np.linspace(0.1, 0.9, 17), 1 - tail] * levels.size).astype(int)
    above = np.unique(np.searchsorted(levels, levels[ranks], side="right").clip(max=levels.size - 1))
    above = np.unique(np.searchsorted(levels, levels[above]).clip(min=1))
    return (levels[above - 1] + levels[above]) / 2, np.diff(np.r_[0, above, levels.size]) / levels.size


def _divergence(survival: Callable[[Array], Array], edges: Array, fractions: Array) -> float:
    """Return the Kullback-Leibler divergence D of the distribution with this survival function from the bins."""
    expected = np.maximum(-np.diff(np.r_[1, survival(edges), 0]), 1e-300)
    return float(special.rel_entr(fractions, expected).sum())


def _fit_gaussian(frames: Array, levels: Array) -> DistributionFit:
    """Return the Gaussian fit, with the correlation of neighbouring cells if that is significant."""
    mean = float(levels.mean())
    sigma = float(levels.std())
    section: dict[str, Any] = {"type": "gaussian", "sigma": sigma}
    centred = (frames - mean) / sigma
    lines = [np.moveaxis(centred, axis, -1) for axis in range(1, frames.ndim)]
    products = np.concatenate([(line[..., 1:] * line[..., :-1]).ravel() for line in lines])
    products = products[~np.isnan(products)]
    if products.size and abs(products.mean()) > max(0.05, 4 / math.sqrt(products.size)):
        section["correlation"] = float(np.clip(products.mean(), -0.99, 0.99))
    return DistributionFit(section, lambda level: special.ndtr((mean - level) / sigma), parameters=2)


def _fit_envelope(distribution: str, detector: str, levels: Array, bins: tuple[Array, Array]) -> DistributionFit:
    """Return the fit of the mean power and any shape, by a Nelder-Mead search over their logarithms."""
    exponent = 1 if detector == "power" else 2
    typical = math.log(median(levels[levels > 0]) ** exponent)

    def probability(logs: Array, level: Array) -> Array:
        log_power = logs[0]
        log_shape = logs[-1]  # a distribution with no shape ignores it
        return exceedance(distribution, math.exp(log_shape), level**exponent / math.exp(log_power))

    start = [typical + 0.4]
    bounds = [(typical - 30, typical + 30)]
    if distribution in _SHAPE_BOUNDS:
        start.append(0.3)
        spikiest, smoothest = _SHAPE_BOUNDS[distribution]
        bounds.append((math.log(spikiest), math.log(smoothest)))
    logs = optimize.minimize(
        lambda logs: _divergence(partial(probability, logs), *bins),
        start,
        method="Nelder-Mead",
        bounds=bounds,
        options={"fatol": 1e-10, "initial_simplex": start + 0.3 * np.eye(len(start) + 1, len(start))},
    ).x
    section = {"type": distribution, **dict(zip(("power", "shape"), np.exp(logs).tolist(), strict=False))}
    if distribution in _CLUTTER:
        section["detector"] = detector
    return DistributionFit(section, partial(probability, logs), len(logs))


def _texture_cells(frames: Array) -> int:
    """Return the size of the longest groups on the last axis whose first and last cells share a texture.

    In compound-Gaussian (SIRV) clutter, the covariance of two cells' log powers is the variance of the log texture if
    they share it, and 0 otherwise.
    """
    with np.errstate(divide="ignore"):
        logs = 2 * np.log(np.abs(frames))
    logs[~np.isfinite(logs)] = np.nan
    logs -= np.nanmean(logs)
    texture_variance = np.nanvar(logs) - math.pi**2 / 6  # the rest is the speckle's
    longest = 1
    for cells in range(2, min(_MAX_TEXTURE_CELLS, frames.shape[-1]) + 1):
        last = logs[..., cells - 1 :: cells]
        products = logs[..., ::cells][..., : last.shape[-1]] * last
        products = products[~np.isnan(products)]
        noise_floor = 4 * np.nanvar(logs) / math.sqrt(max(products.size, 1))
        if products.size and products.mean() > max(0.8 * texture_variance, noise_floor):
            longest = cells
    return longest
