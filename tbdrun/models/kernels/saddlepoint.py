"""The density of a quadratic form in complex Gaussian noise, with a target or without, by the saddlepoint method.

Summed over L looks, a form with the eigenvalues λ has the cumulant generating function

    K(θ) = -L Σ log(1 - θ λ) + G(q),      q(θ) = Σ c θ / (1 - θ λ),

where c is the target's mean part of each term. G(q) = q for a steady target, and -m log(1 - q / m) for one whose power
is gamma with the shape m. With K'(θ) = t, and k3 and k4 the standardised cumulants there, the density is

    log f(t) = K(θ) - θ t - log(2π K''(θ)) / 2 + k4 / 8 - 5 k3² / 24.
"""

import math

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import inline, kernel

_MOST_STEPS = 200
_MOST_CORRECTION = 0.3  # near a kink in the density the last two terms are no longer small


@inline
def _cumulants(theta: float, eigenvalues: Array, parts: Array, looks: int, shape: float) -> tuple[float, ...]:
    """Return q and the first four derivatives of K. The first is NaN where K does not exist."""
    n1 = n2 = n3 = n4 = q = q1 = q2 = q3 = q4 = 0.0
    for i in range(eigenvalues.size):
        inverse = 1 / (1 - theta * eigenvalues[i])
        rate = eigenvalues[i] * inverse
        slope = parts[i] * inverse * inverse
        n1 += rate
        n2 += rate * rate
        n3 += 2 * rate**3
        n4 += 6 * rate**4
        q += parts[i] * theta * inverse
        q1 += slope
        q2 += 2 * slope * rate
        q3 += 6 * slope * rate * rate
        q4 += 24 * slope * rate**3
    if shape and q >= shape:
        return np.nan, 0.0, 0.0, 0.0, 0.0
    u = 1 / (shape - q) if shape else 0.0  # the derivatives of G are g, g u, 2 g u² and 6 g u³
    g = shape * u if shape else 1.0
    return (
        q,
        looks * n1 + g * q1,
        looks * n2 + g * (q2 + u * q1 * q1),
        looks * n3 + g * (q3 + 3 * u * q1 * q2 + 2 * u * u * q1**3),
        looks * n4 + g * (q4 + u * (4 * q1 * q3 + 3 * q2 * q2) + 12 * u * u * q1 * q1 * q2 + 6 * u**3 * q1**4),
    )


@kernel
def log_densities(values: Array, eigenvalues: Array, parts: Array, looks: int, shape: float) -> Array:
    """Return log f at rising positive `values` (n,) for each row of `eigenvalues` and `parts`, as (rows, n)."""
    out = np.empty((len(eigenvalues), values.size))
    for row in range(len(eigenvalues)):
        own = eigenvalues[row]
        low = 1 / min(own.min(), -1e-9)
        pole = 1 / own.max()
        theta = 0.0
        for column in range(values.size):
            high = pole
            q = first = second = third = fourth = 0.0
            for _ in range(_MOST_STEPS):  # Newton's method, with bisection where it leaves the bracket
                q, first, second, third, fourth = _cumulants(theta, own, parts[row], looks, shape)
                excess = first - values[column] if q == q else theta
                if q == q and excess * excess < 1e-8 * second:
                    break
                low, high = (low, theta) if excess > 0 else (theta, high)
                pole = pole if q == q or theta < 0 else theta
                theta = theta - excess / second if q == q else high
                theta = theta if low < theta < high else (low + high) / 2
            generating = -shape * math.log1p(-q / shape) if shape else q
            for eigenvalue in own:
                generating -= looks * math.log1p(-theta * eigenvalue)
            correction = (fourth / 8 - 5 / 24 * third * third / second) / (second * second)
            correction = min(max(correction, -_MOST_CORRECTION), _MOST_CORRECTION)
            out[row, column] = generating - theta * values[column] - math.log(2 * math.pi * second) / 2 + correction
    return out
