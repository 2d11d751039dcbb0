"""Choosing cells for births, and drawing within them."""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import kernel
from tbdrun.numerics.simd import WIDTH
from tbdrun.numerics.simd_memory import load, store
from tbdrun.numerics.special import log

f32 = np.float32


def largest(values: Array, count: int) -> Array:
    """The indices, in order, of the `count` largest values. NaN counts as the smallest."""
    values = np.fmax(values, -np.inf)
    return _at_least(values, np.partition(values, -count)[-count], count)  # argpartition is four times slower


@kernel
def _at_least(values: Array, cut: float, count: int) -> Array:
    ties = count
    for i in range(values.size):
        ties -= values[i] > cut
    chosen = np.empty(count, np.int64)
    found = 0
    for i in range(values.size):
        if values[i] >= cut and (values[i] > cut or ties > 0):
            ties -= values[i] == cut
            chosen[found] = i
            found += 1
    return chosen


@kernel
def scatter(
    indices: Array, chances: Array, prior: Array, edges: tuple[Array, ...], offset: float, cells: Array
) -> Array:
    """Deal the uniforms in `cells` systematically to the cells at `indices`, and give log(prior / chance)."""
    count = cells.shape[1]
    total = 0.0
    for k in range(chances.size):
        total += chances[k]
    log_weights = np.empty(count, np.float32)
    start = 0
    cumulative = 0.0
    for k in range(indices.size):
        cumulative += chances[k]
        end = count if k == indices.size - 1 else min(int(np.ceil(cumulative * (count / total) - offset)), count)
        if end > start:
            rest = indices[k]
            for axis in range(len(edges) - 1, -1, -1):
                along = edges[axis]
                rest, cell = divmod(rest, along.size - 1) if axis else (0, rest)
                first = f32(along[cell])
                width = f32(along[cell + 1] - along[cell])
                for i in range(np.uint64(start), np.uint64(end)):
                    cells[axis, i] = first + width * cells[axis, i]
            ratio = f32(prior[k] * total / chances[k])
            for i in range(np.uint64(start), np.uint64(end)):
                log_weights[i] = ratio
            start = end
    for i in range(0, count, WIDTH):
        store(log_weights, i, log(load(log_weights, i, 1)))
    return log_weights
