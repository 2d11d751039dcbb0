"""The loops of a `Cloud`: two groups of weighted particles as one distribution.

`weights` holds the first group's and then the second's, which may have none. Particle i of a group has the normalised
weight `scale * weights[i]`, with the scale of its group. Each loop is written out in its kernel, as numba compiles a
function once more for every kernel that calls it.
"""

import math

import numpy as np

from tbdrun.arrays import STATE_SIZE, Array, X, Y
from tbdrun.numerics.jit import kernel
from tbdrun.numerics.simd import WIDTH, full, rint
from tbdrun.numerics.simd_memory import load
from tbdrun.numerics.special import total
from tbdrun.numerics.weights import BLOCK, Pair, exponentiate

SPREAD = STATE_SIZE  # the entry of an estimate that follows the state


@kernel
def combine(
    first: Array, second: Array, log_scales: Pair, power: float, weights: Array
) -> tuple[float, float, Pair, float, int]:
    """Fill `weights` from the two groups' log weights, raised to `power`.

    Return the log of the total weight, the effective sample size, the groups' scales, the first group's share of the
    weight and the index of the heaviest particle.
    """
    heaviest, peak, sum_0, squares_0 = exponentiate(first, power, weights[: first.size])
    other, other_peak, sum_1, squares_1 = exponentiate(second, power, weights[first.size :])
    level_0 = power * (peak + log_scales[0])
    level_1 = power * (other_peak + log_scales[1]) if second.size else -np.inf
    top = level_0 if level_0 >= level_1 else level_1
    scale_0 = math.exp(level_0 - top)
    scale_1 = math.exp(level_1 - top)
    weight_sum = scale_0 * sum_0 + scale_1 * sum_1
    ess = weight_sum * weight_sum / (scale_0 * scale_0 * squares_0 + scale_1 * scale_1 * squares_1)
    heaviest = heaviest if level_0 >= level_1 else first.size + other
    scales = (scale_0 / weight_sum, scale_1 / weight_sum)
    return top + math.log(weight_sum), ess, scales, scales[0] * sum_0, heaviest


@kernel
def moments(
    first: Array,
    second: Array,
    varying: int,
    weights: Array,
    near: Array,
    scales: Pair,
    share: float,
    heaviest: int,
    periods: Array,
    out: Array,
) -> None:
    """Fill `out` (6,) with the mean state by the `near` weights, and the RMS distance of all positions from it.

    The `near` weights hold `share` of the total. `varying` has a bit for each row in which particles differ, and
    `periods` (5,) has the period of each row, or 0.
    """
    split = first.shape[1]
    variance = 0.0
    for row in range(STATE_SIZE):
        # About the heaviest particle, so that float32 resolves a spread of metres at a range of kilometres.
        origin = first[row, heaviest] if heaviest < split else second[row, heaviest - split]
        is_position = (row == X) | (row == Y)
        shift = mean = square = 0.0
        for group in range(2 * (varying >> row & 1)):
            states = second if group else first
            count = states.shape[1] if scales[group] * states.shape[1] > 1e-9 * share else 0
            for start in range(0, count, BLOCK):
                shifts = means = squares = full(0.0)
                for i in range(start, min(start + BLOCK, count), WIDTH):
                    offsets = load(states, (row, i), origin) - origin
                    if periods[row]:
                        offsets -= periods[row] * rint(offsets * (1 / periods[row]))
                    shifts += load(near, group * split + i, 0) * offsets
                    if is_position:
                        terms = load(weights, group * split + i, 0) * offsets
                        means += terms
                        squares += terms * offsets
                shift += scales[group] / share * total(shifts)
                mean += scales[group] * total(means)
                square += scales[group] * total(squares)
        out[row] = origin + shift
        variance += square + shift * (shift - 2 * mean) if is_position else 0.0
    out[SPREAD] = math.sqrt(variance) if variance > 0 else 0.0
