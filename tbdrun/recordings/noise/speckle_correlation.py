"""The correlation of neighbouring cells' complex values, from frames of those values or of their envelopes or powers.

For the mean powers p and q of L looks at two cells whose complex values correlate by r, the Pitman-Morgan statistic

    (p - q) / (2 √(p q)) · √(2 L / (1 - |r|²))

has Student's t distribution with 2 L degrees of freedom. Its median magnitude gives |r|, whatever the noise level, and
a few bright targets do not move it.
"""

import math

import numpy as np
from scipy.special import stdtrit

from tbdrun.arrays import Array
from tbdrun.recordings.cleaning.robust import median

_LEAST_SQUARE = 0.05  # of a correlation that matters
_STANDARD_ERROR = 2.8  # of that square, times the root of the number of pairs
_FAR_LAGS = (4, 32)  # the least and the most cells between two that are taken as independent
_FEWEST_PAIRS = 100


def speckle_correlations(envelopes: Array, looks: int) -> tuple[float, ...]:
    """Return |r| on each axis of the cells of `envelopes` (frames, *cells), or 0 where it is not clearly above 0."""
    independent = stdtrit(2 * looks, 0.75) / math.sqrt(2 * looks)
    found = []
    for axis in range(1, envelopes.ndim):
        near, pairs = _median_contrast(envelopes, axis, 1)
        far, _ = _median_contrast(envelopes, axis, int(np.clip(envelopes.shape[axis] // 4, *_FAR_LAGS)))
        # Far cells are alike too if there are more looks than stated, which is no correlation.
        square = 1 - (near / np.fmin(far, independent)) ** 2 if far != 0 else 0.0
        is_clear = pairs >= _FEWEST_PAIRS and square > max(_LEAST_SQUARE, 4 * _STANDARD_ERROR / math.sqrt(pairs))
        found.append(min(math.sqrt(square), 0.999) if is_clear else 0.0)
    return tuple(found)


def phase_steps(frames: Array) -> Array:
    """Return the mean step in phase from cell to cell on each axis of complex frames, as (axes,), or NaN if unclear."""
    with np.errstate(invalid="ignore"):
        phasors = np.nan_to_num(frames / np.abs(frames))
    steps = []
    for axis in range(1, frames.ndim):
        lines = np.moveaxis(phasors, axis, 0)
        total = np.sum(lines[1:] * lines[:-1].conj(), dtype=complex)
        steps.append(np.angle(total) if abs(total) > 10 * math.sqrt(lines[1:].size) else math.nan)
    return np.array(steps)


def _median_contrast(envelopes: Array, axis: int, lag: int) -> tuple[float, int]:
    """Return the median of |p - q| / (2 √(p q)) over the cells that are `lag` apart, and the number of those pairs."""
    lines = np.moveaxis(envelopes, axis, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = lines[lag:] / lines[:-lag]
        contrasts = np.abs(ratios - 1 / ratios)[~np.isnan(ratios)] / 2
    return (median(contrasts) if contrasts.size else math.nan), contrasts.size
