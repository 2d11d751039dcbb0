"""Choosing cells for births, and drawing within them."""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import kernel
from tbdrun.numerics.simd import WIDTH, full
from tbdrun.numerics.simd_memory import load, store
from tbdrun.numerics.special import exp, log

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
    chosen, found = np.empty(count, np.int64), 0
    for i in range(values.size):
        if values[i] >= cut and (values[i] > cut or ties > 0):
            ties -= values[i] == cut
            chosen[found] = i
            found += 1
    return chosen


@kernel
def scatter(
    indices: Array,
    chances: Array,
    prior: Array,
    row_edges: Array,
    column_edges: Array,
    offset: float,
    cells: Array,
) -> Array:
    """Deal the uniforms in `cells` systematically to the cells at `indices`, and give log(prior / chance)."""
    count, total = cells.shape[1], 0.0
    for k in range(chances.size):
        total += chances[k]
    log_weights = np.empty(count, np.float32)
    rows, columns = cells[0], cells[1]
    start, cumulative = 0, 0.0
    for k in range(indices.size):
        cumulative += chances[k]
        end = count if k == indices.size - 1 else min(int(np.ceil(cumulative * (count / total) - offset)), count)
        if end > start:
            row, column = divmod(indices[k], column_edges.size - 1)
            top, height = f32(row_edges[row]), f32(row_edges[row + 1] - row_edges[row])
            left, width = f32(column_edges[column]), f32(column_edges[column + 1] - column_edges[column])
            ratio = f32(prior[k] * total / chances[k])
            for i in range(np.uint64(start), np.uint64(end)):
                rows[i] = top + height * rows[i]
                columns[i] = left + width * columns[i]
                log_weights[i] = ratio
            start = end
    for i in range(0, count, WIDTH):
        store(log_weights, i, log(load(log_weights, i, 1)))
    return log_weights


@kernel
def draw_mixture(
    means: Array,
    weights: Array,
    root: Array,
    uniform_share: float,
    low: Array,
    high: Array,
    free: Array,
    offset: float,
    normals: Array,
    uniforms: Array,
) -> Array:
    """Points (3, n), dealt systematically to a box and to Gaussians that have only the `free` components."""
    count = normals.shape[1]
    points = np.empty((3, count), np.float32)
    component, cumulative = -1, uniform_share
    for i in range(count):
        while (i + offset) / count >= cumulative and component < weights.size - 1:
            component += 1
            cumulative += (1 - uniform_share) * weights[component]
        row = 0
        for axis in range(3):
            value = low[axis] + (high[axis] - low[axis]) * (uniforms[axis, i] if free[axis] else 0.5)
            if free[axis] and component >= 0:
                value = means[row, component]
                for column in range(row + 1):
                    value += root[row, column] * normals[column, i]
                row += 1
            points[axis, i] = value
    return points


@kernel
def prior_over_mixture(points: Array, whiten: Array, means: Array, heights: Array, uniform_share: float) -> Array:
    """-log(uniform_share + sum of heights x exp(-|whiten point - mean|² / 2)) for each point."""
    dimensions, count = points.shape
    white = np.zeros((3, count), np.float32)
    for row in range(dimensions):
        for column in range(row + 1):
            for i in range(count):
                white[row, i] += f32(whiten[row, column]) * points[column, i]
    out, centre = np.empty(count, np.float32), np.zeros(3)
    for i in range(0, count, WIDTH):
        a, b, c = load(white, (0, i), 0), load(white, (1, i), 0), load(white, (2, i), 0)
        # Neighbouring points come from the same few Gaussians, so most can be passed over.
        lowest, highest = white[0, i], white[0, i]
        for j in range(i, min(i + WIDTH, count)):
            lowest, highest = min(lowest, white[0, j]), max(highest, white[0, j])
        density = full(uniform_share + 1e-30)
        for k in range(heights.size):
            if dimensions == 0 or lowest - 7 < means[0, k] < highest + 7:
                for row in range(dimensions):
                    centre[row] = means[row, k]
                u, v, w = a - centre[0], b - centre[1], c - centre[2]
                density += max(heights[k], 1e-7) * exp(-0.5 * (u * u + v * v + w * w))
        store(out, i, 0 - log(density))
    return out
