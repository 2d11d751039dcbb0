"""The chance that the power of one cell of noise exceeds a level, under each law of complex noise."""

import math
from typing import Any

import numpy as np
from scipy import optimize, special

from tbdrun.arrays import Array


def exceedance(law: str, shape: float, power: Array) -> Array:
    """`power` is relative to its mean. The law `looks` is the mean of `shape` exponential powers.

    Every other law but `k` and `weibull` has an exponential power.
    """
    if law == "looks":
        return np.asarray(special.gammaincc(shape, shape * power))
    if law == "weibull":
        return np.asarray(np.exp(-((power * special.gamma(1 + 2 / shape)) ** (shape / 2))))
    if law != "k" or shape > 100:  # beyond that K is exponential to a part in 100, and its terms overflow
        return np.asarray(np.exp(-power))
    x = 2 * np.sqrt(shape * np.maximum(power, 1e-300))
    with np.errstate(over="ignore"):
        log = np.log(2 * special.kve(shape, x)) - x + shape * np.log(x / 2) - special.gammaln(shape)
    return np.asarray(np.exp(np.minimum(log, 0)))


def median_power(noise: Any) -> float:
    """That of a `noise` section's law, over that of complex Gaussian noise with the same mean."""
    if noise.type in ("k", "weibull"):
        return power_exceeded(noise.type, noise.shape, 0.5) / math.log(2)
    if noise.type == "exponential" and noise.looks > 1:
        return power_exceeded("looks", noise.looks, 0.5) / math.log(2)
    return 1.0


def power_exceeded(law: str, shape: float, chance: float) -> float:
    """The inverse of `exceedance`."""
    return float(np.exp(optimize.brentq(lambda log: exceedance(law, shape, np.exp(log)) - chance, -200, 30)))
