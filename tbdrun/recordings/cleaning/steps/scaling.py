"""Cleaning steps that normalise the noise to an RMS of 1, and mask the cells whose variance is far above it."""

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from tbdrun.arrays import Array
from tbdrun.numerics.threads import thread_map
from tbdrun.recordings.cleaning.masks import dilate
from tbdrun.recordings.cleaning.passes import reduce_in_bands
from tbdrun.recordings.cleaning.protection import movers_hidden
from tbdrun.recordings.cleaning.robust import (
    masked_matched_filter,
    matched_filter,
    median,
    robust_sigma,
    temporal_quantile,
    temporal_quantiles,
)
from tbdrun.recordings.cleaning.stack import Stack
from tbdrun.recordings.cleaning.windows import gaussian_filter, set_nan

_ONE_SIGMA_BELOW = 0.158655  # the Gaussian probability below -1 sigma
_LOW_QUANTILE = 0.25
# The standard error of the log of `_temporal_sigma`, times the square root of the number of frames.
_LOG_SIGMA_ERROR = 1.4
_ERROR_MARGIN = 1.4  # on a measured standard error, since the estimate's errors are skewed
_SMOOTHING_CELLS = 5
_VARIABLE_RATIO = 1.5
_TARGET_SIGMA = 4.0


def normalise_frames(stack: Stack) -> None:
    """Step `scale_frames`, per-frame noise normalisation: divide each frame by its robust noise RMS."""
    _divide_frames(stack, stack.noise)


def normalise_cells(stack: Stack) -> None:
    """Step `scale_cells`, per-cell noise normalisation: divide each cell by its noise RMS over the training frames.

    An estimate from few frames is itself noisy, and dividing by it would give the noise heavy tails. So a cell takes
    the level of its row and column, where those stand out, times the smoothed estimate of its neighbourhood. It takes
    its own only if that differs by more than three standard errors.
    """
    training = stack.frames[stack.training]
    with movers_hidden(stack):
        sigma = _temporal_sigma(training, stack.is_signed)
    typical = median(sigma[sigma > 0])
    log_sigma = np.log(np.where(sigma > 0, sigma, typical) / typical)
    error = _log_sigma_error(training, stack.is_signed)
    lines = _line_levels(log_sigma, error)
    despiked = ndimage.median_filter(log_sigma - lines, 3, mode="mirror")
    smoothed = lines + ndimage.uniform_filter(despiked, _SMOOTHING_CELLS, mode="mirror")
    differs = np.abs(log_sigma - smoothed) > 3 * error
    # Few frames give a low estimate by chance far more often than a high one.
    differs &= (log_sigma > smoothed) | (len(training) > 200)
    _divide_cells(stack, typical * np.exp(np.where(differs, log_sigma, smoothed)))
    overall = stack.noise(training[:: max(1, training.size // 2**20)])
    _divide_frames(stack, lambda _: overall)


def _log_sigma_error(training: Array, is_signed: bool) -> float:
    """Return the standard error of the log of `_temporal_sigma`.

    That of magnitudes falls with their number of looks, so it is measured from the odd and the even frames.
    """
    of_one_look = _LOG_SIGMA_ERROR / math.sqrt(len(training))
    if is_signed:
        return of_one_look
    with np.errstate(divide="ignore", invalid="ignore"):
        differences = np.log(_temporal_sigma(training[::2], False) / _temporal_sigma(training[1::2], False))
    return float(np.fmin(_ERROR_MARGIN * robust_sigma(differences[np.isfinite(differences)]) / 2, of_one_look))


def _line_levels(log_sigma: Array, error: float) -> Array:
    """Return the log levels of whole rows and columns that stand out, such as a clutter ridge, by median polish."""
    levels = np.zeros_like(log_sigma)
    for axis in range(log_sigma.ndim if log_sigma.ndim > 1 else 0):
        others = tuple(other for other in range(log_sigma.ndim) if other != axis)
        effects = np.median(log_sigma - levels, others, keepdims=True)
        # Neighbours may share their noise, which leaves as little as a quarter of the cells independent.
        standard_error = 1.25 * error / math.sqrt(max(log_sigma.size / effects.size / 4, 1))
        levels += np.where(np.abs(effects) > 3 * standard_error, effects, 0)
    return levels


def normalise_matched_filter(stack: Stack) -> None:
    """Step `scale_patches`: divide each frame by the robust sigma of its matched-filter response.

    This exceeds the sigma of a single cell where neighbouring cells are positively correlated.
    """
    _divide_frames(stack, lambda frame: robust_sigma(masked_matched_filter(frame, stack.psf_sigma)))


def mask_variable_sources(stack: Stack) -> None:
    """Step `mask_unsteady`, a variability mask: mask the cells whose matched-filter response varies most over time.

    A cell is masked if the temporal sigma of its response is well above the median over the cells. Cells with a smaller
    excess are divided by it.
    """
    training = np.arange(len(stack.frames))[stack.training]
    target_level = _TARGET_SIGMA * stack.median_noise()

    def sigma_of(response: Array) -> Array:
        # A bright target raises the response for many frames, but only a variable source also lowers it.
        set_nan(response, response > temporal_quantile(response, _LOW_QUANTILE) + target_level)
        return _temporal_sigma(response, is_signed=True)

    width = stack.psf_sigma
    radius = math.ceil(3 * width)

    def response(number: int, rows: range) -> Array:
        first = max(rows.start - radius, 0)
        band = matched_filter(stack.frames[number, first : rows.stop + radius], width)
        return band[rows.start - first : rows.stop - first]

    with movers_hidden(stack):
        sigma = reduce_in_bands(stack.frames, training, response, sigma_of)
    limit = _VARIABLE_RATIO + 2.5 * _LOG_SIGMA_ERROR / math.sqrt(len(training))
    ratio = np.nan_to_num(sigma / median(sigma[sigma > 0]))
    damping = np.maximum(gaussian_filter(ratio, width, "reflect", truncate=4), 1)
    is_variable = dilate(ratio > limit)
    _divide_cells(stack, damping)
    with movers_hidden(stack):
        set_nan(stack.frames, is_variable)


def _temporal_sigma(frames: Array, is_signed: bool) -> Array:
    """Return the noise RMS of each cell (*cells), from low quantiles only, since a slow target adds high values."""
    if is_signed:
        middle, low = temporal_quantiles(frames, [0.5, _ONE_SIGMA_BELOW])
        return np.asarray(middle - low)
    return temporal_quantile(np.abs(frames), _LOW_QUANTILE) / math.sqrt(-math.log1p(-_LOW_QUANTILE))


def _divide_frames(stack: Stack, noise_of: Callable[[Array], float]) -> None:
    def divide(frame: Array) -> float:
        noise = noise_of(frame)
        _divide(frame, noise)
        return noise

    stack.calibration.frame_scales = stack.calibration.frame_scales * np.array(thread_map(divide, stack.frames))


def _divide_cells(stack: Stack, noises: Array) -> None:
    _divide(stack.frames, noises)
    stack.calibration.divide_cells(noises, stack.is_registered)


def _divide(values: Array, noise: Array | float) -> None:
    """Divide `values` in place. Those of a blank frame, which has no noise and is no measurement, become NaN."""
    with np.errstate(invalid="ignore"):
        values /= noise
