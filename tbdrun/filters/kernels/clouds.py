"""Two groups of weighted particles as one distribution, in one call for each thing that is asked of it.

`weights` holds the first group's and then the second's, which may have none. Particle i of a group has the
normalised weight `scale * weights[i]`, with the scale of its group.
"""

import math

import numpy as np

from tbdrun.arrays import COLUMN, ROW, STATE_SIZE, Array, Places, X, Y
from tbdrun.filters.kernels import modes
from tbdrun.numerics.jit import kernel
from tbdrun.numerics.weights import FIRST, ORIGIN, SECOND, add_moments, exponentiate, systematic, take_columns

Pair = tuple[float, float]  # a value for each group
SPREAD = STATE_SIZE  # the entry of an estimate that follows the state


@kernel
def combine(
    first: Array, second: Array, log_scales: Pair, power: float, weights: Array
) -> tuple[float, float, Pair, Pair, int]:
    """From log weights: the log total, the effective size, the scales, the groups' shares and the heaviest particle."""
    heaviest, peak, sum_0, squares_0 = exponentiate(first, power, weights[: first.size])
    other, other_peak, sum_1, squares_1 = exponentiate(second, power, weights[first.size :])
    level_0 = power * (peak + log_scales[0])
    level_1 = power * (other_peak + log_scales[1]) if second.size else -np.inf
    top = max(level_0, level_1)
    scale_0 = math.exp(level_0 - top)
    scale_1 = math.exp(level_1 - top)
    total = scale_0 * sum_0 + scale_1 * sum_1
    ess = total * total / (scale_0 * scale_0 * squares_0 + scale_1 * scale_1 * squares_1)
    scales = (scale_0 / total, scale_1 / total)
    heaviest = heaviest if level_0 >= level_1 else first.size + other
    return top + math.log(total), ess, scales, (scales[0] * sum_0, scales[1] * sum_1), heaviest


@kernel
def select(weights: Array, split: int, scales: Pair, shares: Pair, offset: float, parents: Array) -> int:
    """Systematic resampling. Fills `parents` with indices within each group, and gives how many are of the first."""
    count = parents.size
    start = 0.0
    taken = of_first = 0
    for group in range(2 if split < weights.size else 1):
        end = start + shares[group] * count
        children = min(math.ceil(end - offset), count) - taken if end < count - 1e-6 else count - taken
        own = weights[split:] if group else weights[:split]
        chosen = systematic(own, scales[group] * count, min(taken + offset - start, 1 - 1e-6), children)
        for i in range(children):
            parents[taken + i] = chosen[i]
        start = end
        taken += children
        of_first = of_first if group else taken
    return of_first


@kernel
def gather(first: Array, second: Array, rows: Array, parents: Array, of_first: int, out: Array) -> None:
    take_columns(first, rows, parents[:of_first], out, 0)
    take_columns(second, rows, parents[of_first:], out, of_first)


@kernel
def moments(
    first: Array, second: Array, rows: Array, weights: Array, scales: Pair, total: float, heaviest: int, out: Array
) -> None:
    """The mean state, and the RMS distance of the positions from it. `total` is the sum of the normalised weights."""
    split = first.shape[1]
    # About the heaviest particle, so that float32 resolves a spread of metres at a range of kilometres.
    sums = np.zeros((3, len(first)))
    for row in range(len(first)):
        sums[ORIGIN, row] = first[row, heaviest] if heaviest < split else second[row, heaviest - split]
    for group in range(2):
        own = weights[split:] if group else weights[:split]
        if scales[group] * own.size > 1e-9 * total:
            add_moments(second if group else first, rows, own, scales[group] / total, sums)
    for row in range(STATE_SIZE):
        out[row] = sums[ORIGIN, row] + sums[FIRST, row]
    variance = sums[SECOND, X] - sums[FIRST, X] ** 2 + sums[SECOND, Y] - sums[FIRST, Y] ** 2
    out[SPREAD] = math.sqrt(max(variance, 0))


@kernel
def mode_moments(
    first: Array,
    second: Array,
    rows: Array,
    weights: Array,
    near: Array,
    scales: Pair,
    share: float,
    heaviest: int,
    out: Array,
) -> None:
    """The mean of the `near` weights, which hold `share` of all, and the RMS distance of all from it."""
    if share < 1e-12:  # every particle has left the frame
        moments(first, second, rows, weights, scales, 1.0, heaviest, out)
        return
    moments(first, second, rows, near, scales, share, heaviest, out)
    if share < 1 - 1e-6:
        whole = np.empty(out.size)
        moments(first, second, rows, weights, scales, 1.0, heaviest, whole)
        out[SPREAD] = math.sqrt(whole[SPREAD] ** 2 + (out[X] - whole[X]) ** 2 + (out[Y] - whole[Y]) ** 2)


@kernel
def near_densest(
    first: Places, second: Places, weights: Array, scales: Pair, shape: tuple[int, int], reach: Pair, near: Array
) -> float:
    """Fill `near` with the weights, and 0 away from the fullest cell of a frame of two axes. Gives their share."""
    split = first[ROW].size
    histogram = np.zeros(shape, np.float32)
    modes.add_to_histogram(first[ROW], first[COLUMN], weights[:split], scales[0], histogram)
    modes.add_to_histogram(second[ROW], second[COLUMN], weights[split:], scales[1], histogram)
    row, column = modes.densest_cell(histogram, reach[ROW] > 0.5)
    share = scales[0] * modes.keep_near(first[ROW], first[COLUMN], weights[:split], row, column, reach, near[:split])
    return share + scales[1] * modes.keep_near(
        second[ROW], second[COLUMN], weights[split:], row, column, reach, near[split:]
    )
