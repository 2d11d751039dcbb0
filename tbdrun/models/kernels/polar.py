"""The measurement function of a radar at the origin: from Cartesian states to range, Doppler and bearing cells."""

from typing import Any, NamedTuple

import numpy as np

from tbdrun.arrays import VX, VY, Array, X, Y
from tbdrun.numerics.jit import inline, kernel
from tbdrun.numerics.simd import WIDTH, sqrt
from tbdrun.numerics.simd_memory import load, store
from tbdrun.numerics.special import arctan2, at_least


class Polar(NamedTuple):
    """The sine and cosine of the boresight, and the scales and offsets that turn m, radians and m/s into cells."""

    sine: float
    cosine: float
    range_start: float
    per_metre: float
    per_radian: float
    middle_bearing: float
    per_speed: float
    zero_doppler: float


@kernel
def polar_cells(states: Array, polar: Polar, cells: Array) -> None:
    """Fill `cells` (axes, n) with the range, the Doppler if it has three rows, and the bearing of each state."""
    bearing_row = len(cells) - 1
    for i in range(0, states.shape[1], WIDTH):
        x = load(states, (X, i), 0)
        y = load(states, (Y, i), 0)
        distance = sqrt(x * x + y * y)
        bearing = arctan2(x * polar.cosine - y * polar.sine, x * polar.sine + y * polar.cosine)
        store(cells, (0, i), (distance - polar.range_start) * polar.per_metre)
        store(cells, (bearing_row, i), bearing * polar.per_radian + polar.middle_bearing)
        if bearing_row > 1:
            rate = (x * load(states, (VX, i), 0) + y * load(states, (VY, i), 0)) / at_least(distance, 1e-20)
            store(cells, (1, i), rate * polar.per_speed + polar.zero_doppler)


@inline
def _within_limit(rate: Any, along: Any, aside: Any, limit: Any) -> tuple[Any, Any]:
    """Return the ends of the cross-range speeds at which rate x `along` + speed x `aside` is within the limit."""
    aside = np.copysign(max(abs(aside), np.float32(1e-6)), aside)
    middle = -rate * along / aside
    half = limit / abs(aside)
    return middle - half, middle + half


@kernel
def cross_speeds(rates: Array, sines: Array, cosines: Array, limit: float) -> Array:
    """Return the lowest and highest cross-range speeds (2, n) that keep vx and vy within the limit."""
    ends = np.empty((2, rates.size), rates.dtype)
    for i in range(rates.size):
        low_x, high_x = _within_limit(rates[i], sines[i], cosines[i], limit)
        low_y, high_y = _within_limit(rates[i], cosines[i], -sines[i], limit)
        ends[0, i] = low_x if low_x > low_y else low_y
        ends[1, i] = high_x if high_x < high_y else high_y
    return ends
