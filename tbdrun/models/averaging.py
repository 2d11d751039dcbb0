"""The likelihood ratio of a Swerling target whose power is drawn once a frame, by quadrature, for any noise model.

With L(A) the ratio of a steady target of amplitude A, and a power gain g² that is gamma with shape m and mean 1,

    L = ∫ L(g A) p(g) dg,      p(g) = 2 m^m g^(2m - 1) exp(-m g²) / Γ(m).

The integrand is as wide as the prior for a faint target and a thousandth of that for a bright one, and in spiky clutter
each cell adds a cusp. So its peak in log g is searched for, and the nodes thin out from there as sinh does.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tbdrun.arrays import Array

_LOG_GAINS = np.arange(-8, 7) * math.log(2)  # of the amplitude, where the search begins
_HALVINGS = 7
_FINEST = 0.004  # the scale of the nodes at the peak
_STEPS, _STEP = np.linspace(-8.5, 8.5, 69, retstep=True)
_HIGHEST_LOG_GAIN = 6.0


def average_over_power(ratios: Callable[[Any], tuple[Array, int]], shape: int) -> tuple[Array, int]:
    """Return the log of the averaged ratio, as (n,), and the number of particles outside the frame.

    `ratios` takes gains on the amplitudes, and returns the same pair for a steady target. `shape` is m.
    """

    def integrand(log_gains: Any) -> Array:
        log_gains = np.minimum(log_gains, _HIGHEST_LOG_GAIN)
        prior = math.log(2 * shape**shape) - math.lgamma(shape) + shape * (2 * log_gains - np.exp(2 * log_gains))
        return np.asarray(ratios(np.exp(log_gains).astype(np.float32))[0] + prior)

    coarse = np.array([integrand(log_gain) for log_gain in _LOG_GAINS])
    peak = _LOG_GAINS[coarse.argmax(axis=0)]
    top = coarse.max(axis=0)
    for halving in range(1, _HALVINGS + 1):
        reach = math.log(2) / 2**halving
        for tried in (peak - reach, peak + reach):
            value = integrand(tried)
            peak = np.where(value > top, tried, peak)
            top = np.maximum(value, top)
    total = np.zeros_like(top)
    for step in _STEPS:
        total += math.cosh(step) * np.exp(np.minimum(integrand(peak + _FINEST * math.sinh(step)) - top, 700))
    return (top + np.log(_FINEST * _STEP * total)).astype(np.float32), ratios(1.0)[1]
