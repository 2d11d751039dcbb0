"""Fit the noise laws to frames, and measure how well each matches the tail."""

import bisect
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, special

from tbdrun.arrays import Array
from tbdrun.errors import InputError
from tbdrun.recordings.cleaning.laws import exceedance
from tbdrun.recordings.cleaning.robust import median

TAIL_CHANCES = (1e-2, 1e-3, 1e-4)

_FEWEST_VALUES = 200
_MOST_VALUES = 4_000_000
_FEWEST_IN_TAIL = 10
_SHAPES = {"k": (0.05, 100.0), "weibull": (0.1, 2.0), "looks": (1.0, 1000.0)}
_CLUTTER = ("k", "weibull")
_LONGEST_TEXTURE = 16


@dataclass(frozen=True)
class Fit:
    """One law. Levels are values of a real frame, and magnitudes of a complex one."""

    section: dict[str, Any]  # the keys of a `noise` section
    exceedance: Callable[[Array], Array]
    parameters: int
    usable: bool = True  # whether a filter can apply this law to such frames


@dataclass(frozen=True)
class Fits:
    fits: list[Fit]  # the best first
    levels: Array  # sorted
    notes: tuple[str, ...]

    @property
    def best(self) -> Fit:
        return self.fits[0]

    def misfit(self, fit: Fit) -> float:
        """The Kullback-Leibler divergence of the law from the binned data, in nats a cell."""
        return _divergence(fit.exceedance, *_bins(self.levels))

    def tail_share(self, fit: Fit, chance: float) -> float | None:
        """The share of cells above the threshold that the law sets for `chance`; None with too few cells."""
        if chance * self.levels.size < _FEWEST_IN_TAIL:
            return None
        below = bisect.bisect(self.levels, False, key=lambda level: bool(fit.exceedance(level) < chance))
        return 1 - below / self.levels.size


def fit_laws(frames: Array, holds: str = "real") -> Fits:
    """Fit every law that such frames could follow, by maximum likelihood on bins that reach into the tail.

    `holds` is "envelope" or "power" where real frames are known to be that.
    """
    frames = frames[:: 1 + frames.size // _MOST_VALUES]
    is_complex = np.iscomplexobj(frames)
    levels = np.sort((np.abs(frames) if is_complex else frames)[~np.isnan(frames)].astype(np.float64))
    if levels.size < _FEWEST_VALUES or levels[0] == levels[-1]:
        raise InputError(f"A fit needs at least {_FEWEST_VALUES} cells that are not masked, and that vary.")
    bins = _bins(levels)
    if is_complex:
        fits = [_fit_envelope(law, "envelope", levels, bins) for law in ("complex_gaussian", *_CLUTTER)]
    else:
        fits = [_fit_gaussian(frames, levels), *(_fit_detected(levels, bins, holds) if levels[0] >= 0 else [])]
    for fit in fits:
        if detector := fit.section.get("detector"):
            fit.section["texture_cells"] = _texture_cells(np.sqrt(frames) if detector == "power" else frames)
    # Schwarz's criterion: a law earns its extra parameter only by a clearly better fit.
    penalty = math.log(levels.size) / (2 * levels.size)
    fits.sort(key=lambda fit: _divergence(fit.exceedance, *bins) + penalty * fit.parameters)
    result = Fits(fits, levels, ())
    notes = list(_advice(result.best.section, is_complex, holds))
    if result.best.section["type"] == "gaussian" and abs(levels.mean()) > 0.2 * levels.std():
        notes.append(f"The mean is {levels.mean():.4g}, and the law's is 0: clean with `level` or `static`.")
    return Fits(fits, levels, tuple(notes))


def _advice(section: dict[str, Any], is_complex: bool, holds: str) -> Iterator[str]:
    if section["type"] == "complex_gaussian":
        yield (
            "complex_gaussian takes a steady target's phase as 0. Where it is unknown, as in most recordings, set "
            f"target.phase to random, or use noise: {{type: rayleigh, power: {section['power']:.4g}}}."
        )
    if detector := section.get("detector"):
        if is_complex:
            yield "`detector: envelope` is for an echo of unknown phase, and takes the magnitude of these frames."
        elif holds == "real":
            yield f"The frames are taken as {detector}s. Spiky envelopes look like powers; --scenario says which."
        if section["texture_cells"] > 1:
            yield "Filters are much faster with assume.noise.texture_cells 1, which ignores the shared texture."


def _fit_detected(levels: Array, bins: tuple[Array, Array], holds: str) -> list[Fit]:
    """The laws of envelopes and of powers."""
    detectors = [holds] if holds in ("envelope", "power") else ["envelope", "power"]
    plain = {"envelope": "rayleigh", "power": "exponential"}
    fits = [_fit_envelope(plain[detector], detector, levels, bins) for detector in detectors]
    for law in _CLUTTER:
        # A Weibull power is a Weibull envelope of half the shape, so a tie goes to the first.
        tried = [_fit_envelope(law, detector, levels, bins) for detector in detectors]
        misfits = [_divergence(fit.exceedance, *bins) + rank / levels.size for rank, fit in enumerate(tried)]
        fits.append(tried[int(np.argmin(misfits))])
    if holds == "power":  # any bright image would pass for many looks
        fit = _fit_envelope("looks", "power", levels, bins)
        power = fit.section["power"]
        if (looks := round(fit.section["shape"])) > 1:
            section = {"type": "exponential", "power": power, "looks": looks}
            fits.append(Fit(section, lambda level: exceedance("looks", looks, level / power), parameters=2))
    return fits


def _bins(levels: Array) -> tuple[Array, Array]:
    """Edges, which lie between distinct values so that quantised data bin fairly, and each bin's share."""
    tail = np.geomspace(0.05, min(0.05, _FEWEST_IN_TAIL / levels.size), 12)
    places = (np.r_[tail, np.linspace(0.1, 0.9, 17), 1 - tail] * levels.size).astype(int)
    above = np.unique(np.searchsorted(levels, levels[places], side="right").clip(max=levels.size - 1))
    above = np.unique(np.searchsorted(levels, levels[above]).clip(min=1))
    return (levels[above - 1] + levels[above]) / 2, np.diff(np.r_[0, above, levels.size]) / levels.size


def _divergence(law: Callable[[Array], Array], edges: Array, shares: Array) -> float:
    expected = np.maximum(-np.diff(np.r_[1, law(edges), 0]), 1e-300)
    return float(special.rel_entr(shares, expected).sum())


def _fit_gaussian(frames: Array, levels: Array) -> Fit:
    mean = float(levels.mean())
    sigma = float(levels.std())
    section: dict[str, Any] = {"type": "gaussian", "sigma": sigma}
    centred = (frames - mean) / sigma
    lines = [np.moveaxis(centred, axis, -1) for axis in range(1, frames.ndim)]
    products = np.concatenate([(line[..., 1:] * line[..., :-1]).ravel() for line in lines])
    products = products[~np.isnan(products)]
    if products.size and abs(products.mean()) > max(0.05, 4 / math.sqrt(products.size)):
        section["correlation"] = float(np.clip(products.mean(), -0.99, 0.99))
    return Fit(section, lambda level: special.ndtr((mean - level) / sigma), parameters=2)


def _fit_envelope(law: str, detector: str, levels: Array, bins: tuple[Array, Array]) -> Fit:
    exponent = 1 if detector == "power" else 2
    typical = math.log(median(levels[levels > 0]) ** exponent)

    def chance(logs: Array, level: Array) -> Array:
        log_power = logs[0]
        log_shape = logs[-1]  # a law with no shape ignores it
        return exceedance(law, math.exp(log_shape), level**exponent / math.exp(log_power))

    start = [typical + 0.4]
    bounds = [(typical - 30, typical + 30)]
    if law in _SHAPES:
        start.append(0.3)
        spikiest, smoothest = _SHAPES[law]
        bounds.append((math.log(spikiest), math.log(smoothest)))
    logs = optimize.minimize(
        lambda logs: _divergence(partial(chance, logs), *bins),
        start,
        method="Nelder-Mead",
        bounds=bounds,
        options={"fatol": 1e-10, "initial_simplex": start + 0.3 * np.eye(len(start) + 1, len(start))},
    ).x
    section = {"type": law, **dict(zip(("power", "shape"), np.exp(logs).tolist(), strict=False))}
    if law in _CLUTTER:
        section["detector"] = detector
    return Fit(section, partial(chance, logs), len(logs))


def _texture_cells(frames: Array) -> int:
    """The longest groups along the last axis whose first and last cells share their texture."""
    with np.errstate(divide="ignore"):
        logs = 2 * np.log(np.abs(frames))
    logs[~np.isfinite(logs)] = np.nan
    logs -= np.nanmean(logs)
    texture_variance = np.nanvar(logs) - math.pi**2 / 6  # the rest is the speckle's
    longest = 1
    for cells in range(2, min(_LONGEST_TEXTURE, frames.shape[-1]) + 1):
        last = logs[..., cells - 1 :: cells]
        products = logs[..., ::cells][..., : last.shape[-1]] * last
        products = products[~np.isnan(products)]
        chance = 4 * np.nanvar(logs) / math.sqrt(max(products.size, 1))
        if products.size and products.mean() > max(0.8 * texture_variance, chance):
            longest = cells
    return longest
