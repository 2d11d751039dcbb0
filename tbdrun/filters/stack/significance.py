"""The level that noise passes somewhere in a search, from the expected Euler characteristic of a Gaussian field.

The score is a smooth random field over the paths. With L_j the intrinsic volumes of their region in the field's own
metric, and He the Hermite polynomials, the expected number of peaks above a high level u is

    N(u) = P(score > u) + Σ_j L_j (2π)^(-(j + 1) / 2) He_(j-1)(u) exp(-u² / 2).

See Adler and Taylor, "Random Fields and Geometry", 2007. The region is taken as a box.
"""

import math

import numpy as np
from scipy.special import eval_hermitenorm, gammainccinv, ndtr

from tbdrun.arrays import Array
from tbdrun.filters.stack.paths import ACROSS, ALONG, POSITION, PathSpace

_LEVELS = np.linspace(2.5, 14, 231)
_SAMPLED_PATHS = 256
_LEAST_SIGMA = 0.45  # in cells; sampling makes the field of a narrower PSF no rougher


def level_for(false_tracks: float, space: PathSpace, cell_skewness: float) -> float:
    """Return the score that so many peaks pass, on average, in a batch of noise alone."""
    volumes = np.poly(-_sides(space) / math.sqrt(2 * math.pi))  # their elementary symmetric sums
    terms = [volume * eval_hermitenorm(order, _LEVELS) for order, volume in enumerate(np.atleast_1d(volumes)[1:])]
    counts = ndtr(-_LEVELS) + sum(terms) * np.exp(-(_LEVELS**2) / 2) / math.sqrt(2 * math.pi)
    level = float(np.interp(-math.log(false_tracks), -np.log(counts), _LEVELS))
    # A sum of powers has a heavier tail, which is nearly that of a gamma variable with its skewness.
    skewness = cell_skewness * _skewness_kept(space) / math.sqrt(space.times.size)
    if skewness < 1e-3:
        return level
    shape = 4 / skewness**2
    return float((gammainccinv(shape, ndtr(-level)) - shape) / math.sqrt(shape))


def _sides(space: PathSpace) -> Array:
    """Return the lengths of the box's sides, each times the RMS derivative of the field along it."""
    slopes = 1 / (math.sqrt(2) * np.maximum(space.psf_sigmas, _LEAST_SIGMA))
    lengths = space.high - space.low
    if not space.is_image:
        doppler = math.hypot(slopes[ACROSS], slopes[ALONG] * space.rate_per_bin * float(np.std(space.times)))
        return np.asarray(lengths[POSITION] * [doppler, slopes[ALONG]])
    # A path that is in the frame for a shorter time resolves velocities less finely.
    fractions = np.sqrt([2, 3, 5, 7]) * np.arange(1, _SAMPLED_PATHS + 1)[:, None] % 1
    is_seen = space.is_in_frame(space.positions(space.low + lengths * fractions))
    counts = np.maximum(is_seen.sum(axis=1), 1)
    variances = np.maximum(is_seen @ space.times**2 / counts - (is_seen @ space.times / counts) ** 2, 0)
    axes = max(int(np.count_nonzero(lengths[2:])), 1)
    spread = np.mean(variances ** (axes / 2)) ** (1 / axes)
    return np.asarray((lengths * np.r_[slopes, spread * slopes])[lengths > 0])


def _skewness_kept(space: PathSpace) -> float:
    """Return the skewness of one frame's matched filter over that of a cell."""
    offsets = [np.arange(-20, 21) + 0.25 if size > 1 else np.zeros(1) for size in space.shape]
    profiles = [
        np.exp(-0.5 * (one / max(sigma, 0.1)) ** 2) for one, sigma in zip(offsets, space.psf_sigmas, strict=True)
    ]
    return math.prod(float(np.sum(one**3) / np.sum(one**2) ** 1.5) for one in profiles)
