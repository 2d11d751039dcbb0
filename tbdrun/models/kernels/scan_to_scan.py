"""The likelihood ratio of a window of envelopes under scan-to-scan fluctuation: one Swerling power in all its cells.

With E = Σh², a gamma shape m, and y = 2 z h / √(E + m) in each cell, the product of Rician ratios averages to

    2 (m / (E + m))^m  ∫ b^(2m - 1) exp(S(b) - b²) db,      S(b) = Σ log I0(b y).

Quadrature would pass over the window once for each node. But W(b) = (b² Σy² / 4 S)² is 1 at 0 and nearly a parabola
at any SNR, so S is summed at three points only, and the quadrature runs on the cubic through those values of W.
Most of a window's cells are far from the target. Their terms of S follow from a short series, whose sums serve all b.
"""

from typing import Any

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import inline
from tbdrun.numerics.simd import WIDTH, any_lane, full, magnitude, sqrt, where
from tbdrun.numerics.simd_memory import get, put
from tbdrun.numerics.special import LN2, at_least, at_most, exp, i0e_squared, log, split

_NODES, _WEIGHTS = np.array(np.polynomial.legendre.leggauss(12), np.float32)
# Up to this argument u, log I0(u) is u² / 4 + _SERIES[0] u⁴ + _SERIES[1] u⁶ + _SERIES[2] u⁸, within 0.0012.
_SERIES_REACH = 3.0
_SERIES = (-0.014889331, 0.0011287798, -4.3083783e-05)


@inline
def _sums(values: Array, signal: Array, size: int) -> Any:
    """Turn `values` from 2 z into x = 2 z h, and return Σh², Σx, Σx² and Σx⁴."""
    energy = first = second = fourth = full(0.0)
    for at in range(0, size, WIDTH):
        z = get(values, at)
        h = where(z == z, magnitude(get(signal, at)), 0)
        x = at_least(z * h, 1e-7)  # keeps the fourth power clear of denormals
        put(values, at, x)
        square = x * x
        energy += h * h
        first += x
        second += square
        fourth += square * square
    return energy, first, second, fourth


@inline
def _series_sums(values: Array, size: int, k: Any) -> Any:
    """Return Σu, Σu², Σu⁴, Σu⁶ and Σu⁸ over the cells where u = k x is within the series' reach in every lane.

    The other cells move to the front of `values`, and their size is returned too.
    """
    first = second = fourth = sixth = eighth = full(0.0)
    kept = 0
    for at in range(0, size, WIDTH):
        x = get(values, at)
        put(values, kept, x)
        u = k * x
        is_kept = any_lane(u > _SERIES_REACH)
        kept += WIDTH * is_kept
        u = u * np.float32(not is_kept)
        square = u * u
        power = square * square + 1e-18  # keeps the eighth power clear of denormals
        first += u
        second += square
        fourth += power
        sixth += power * square
        eighth += power * power
    return (first, second, fourth, sixth, eighth), kept


@inline
def _series(sums: Any, factor: Any) -> Any:
    """Return Σ log(exp(-u) I0(u)) from `_series_sums`, with each u multiplied by `factor`."""
    square = factor * factor
    higher = _SERIES[0] * sums[2] + square * (_SERIES[1] * sums[3] + square * _SERIES[2] * sums[4])
    return square * (0.25 * sums[1] + square * higher) - factor * sums[0]


@inline
def _log_scaled_bessels(values: Array, size: int, a: Any, b: Any, c: Any) -> Any:
    """Return Σ log(exp(-k x) I0(k x)) for k = a, b and c, of which c is the largest."""
    sums, size = _series_sums(values, size, c)
    product_a = product_b = product_c = full(1.0)
    twos_a = twos_b = twos_c = full(0.0)
    for start in range(0, size, 4 * WIDTH):
        for at in range(start, min(start + 4 * WIDTH, size), WIDTH):
            x = get(values, at)
            product_a *= i0e_squared(a * x)
            product_b *= i0e_squared(b * x)
            product_c *= i0e_squared(c * x)
        product_a, twos = split(product_a)  # before a product can underflow
        twos_a += twos
        product_b, twos = split(product_b)
        twos_b += twos
        product_c, twos = split(product_c)
        twos_c += twos
    return (
        0.5 * (log(product_a) + LN2 * twos_a) + _series(sums, a / c),
        0.5 * (log(product_b) + LN2 * twos_b) + _series(sums, b / c),
        0.5 * (log(product_c) + LN2 * twos_c) + _series(sums, 1.0),
    )


@inline
def _root_w(b: Any, log_scaled: Any, slope: Any, curve: Any) -> Any:
    """Return √W(b), held to the bounds that log I0 obeys, since a faint target's S is lost in rounding."""
    root = b * b * curve / at_least(2 * slope * b + log_scaled, 1e-30)
    return at_most(at_least(root, 1), 1 + b * slope)


@inline
def scan_ratio(values: Array, signal: Array, size: int, shape: float) -> Any:
    """Return the log ratios of a vector of particles, for a gamma `shape` of 1 or 2.

    `values` holds twice the envelopes, a vector for each cell, and is overwritten.
    """
    energy, first, second, fourth = _sums(values, signal, size)
    inverse = 1 / (energy + shape)
    to_y = sqrt(inverse)
    constant = shape * log(shape * inverse)
    slope = 0.5 * first * to_y  # S tends to 2 slope b, so the integrand peaks below this
    curve = 0.25 * second * inverse  # S begins as curve b²
    by_power = at_most(sqrt(at_least(curve - 1, 0) * (second / fourth) * second), slope)  # the peak, from S's series
    low = 0.7 * by_power + 0.2 * slope + 0.35
    middle = 0.5 * by_power + 0.5 * slope + 0.75
    high = 0.1 * by_power + 0.95 * slope + 1.65
    # Dividing now, and not as each is needed, takes these off the longest chain of operations.
    per_low = 1 / low
    per_middle = 1 / middle
    per_high = 1 / high
    per_before = 1 / (middle - low)
    per_after = 1 / (high - middle)
    per_span = 1 / (high - low)
    at_low, at_middle, at_high = _log_scaled_bessels(values, size, low * to_y, middle * to_y, high * to_y)

    # Newton's form of the cubic, from the middle outwards.
    root_low = _root_w(low, at_low, slope, curve)
    root_middle = _root_w(middle, at_middle, slope, curve)
    root_high = _root_w(high, at_high, slope, curve)
    w_low = root_low * root_low
    w_middle = root_middle * root_middle
    rise_before = (w_middle - w_low) * per_before
    rise_after = (root_high * root_high - w_middle) * per_after
    bend = (rise_after - rise_before) * per_span
    twist = (bend - (rise_before - (w_low - 1) * per_low) * per_middle) * per_high

    # One step of the iteration b = S'(b) / 2 finds the peak. Where the step is long, the peak may be well below.
    rise = rise_before + (middle - low) * (bend + (middle - high) * twist)
    share = 1 / root_middle
    peak = at_most(at_least(curve * middle * share * (1 - 0.25 * middle * rise * share * share), 0), slope)
    start = at_least(peak - 3.6 - 4 * at_least(middle - peak - 0.9, 0), 0)
    half = 0.5 * (peak + 3.3 - start)
    b = at_least(peak - 0.5 * at_least(middle - peak - 0.9, 0), 0)
    w = w_middle + (b - middle) * (rise_before + (b - low) * (bend + (b - high) * twist))
    top = b * b * (curve / sqrt(at_least(w, 1)) - 1)
    integral = full(1e-30)
    for node in range(len(_NODES)):
        b = start + half * (1 + _NODES[node])
        w = w_middle + (b - middle) * (rise_before + (b - low) * (bend + (b - high) * twist))
        exponent = b * b * (curve / sqrt(at_least(w, 1)) - 1) - top
        integral += exp(at_most(exponent, 40)) * (b * b * b if shape > 1 else b) * _WEIGHTS[node]
    return top + log(2 * half * integral) + constant
