"""The Gaussian mixture proposal, over row, column and amplitude.

A component that is not free, such as a known amplitude, has zeros in the gain, the root and the whitening matrix.
"""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.kernels.geometry import RULED_OUT
from tbdrun.numerics.jit import kernel
from tbdrun.numerics.random import next_normals, next_uniforms, read_state, write_state
from tbdrun.numerics.simd import WIDTH, full, where
from tbdrun.numerics.simd_memory import load, store
from tbdrun.numerics.special import exp, log


@kernel
def update(
    view: Array, cells: Array, expected: Array, variance: float, gain: Array, jacobian: Array, amplitude: float
) -> tuple[Array, Array]:
    """One EKF step at each of `cells`: the means (3, cells), and weights by the evidence against noise.

    The inverse of the innovation covariance is (I - jacobian gain') / variance, so no large matrix is needed.
    """
    (rows, columns), (height, width) = view.shape, expected.shape
    means, weights = np.empty((3, cells.size)), np.empty(cells.size)
    for k in range(cells.size):
        row, column = divmod(cells[k], columns)
        a, b, c, u, v, w, evidence = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        for i in range(height):
            for j in range(width):
                down, across, h = row + i - (height - 1) // 2, column + j - (width - 1) // 2, expected[i, j]
                z = view[down, across] if 0 <= down < rows and 0 <= across < columns else np.nan
                residual = z - h if z == z else -h / 2  # halfway favours neither side
                evidence += h * (2 * residual + h)
                a, b, c = a + gain[i, j, 0] * residual, b + gain[i, j, 1] * residual, c + gain[i, j, 2] * residual
                u, v = u + jacobian[i, j, 0] * residual, v + jacobian[i, j, 1] * residual
                w += jacobian[i, j, 2] * residual
        means[0, k], means[1, k], means[2, k] = row + a, column + b, amplitude + c
        weights[k] = (evidence + a * u + b * v + c * w) / (2 * variance)
    peak, total = weights.max(), 0.0
    for k in range(cells.size):
        weights[k] = np.exp(weights[k] - peak)
        total += weights[k]
    for k in range(cells.size):
        weights[k] /= total
    return means, weights


@kernel
def draw(
    means: Array, weights: Array, root: Array, box: Array, share: float, offset: float, count: int, lanes: Array
) -> Array:
    """Points (3, count), dealt systematically: a share uniformly in the box, and the rest to the Gaussians."""
    points, random = np.empty((3, count), np.float32), read_state(lanes)
    start, cumulative = min(int(np.ceil(share * count - offset)), count), share
    for i in range(0, start, WIDTH):
        for axis in range(3):
            random, uniforms = next_uniforms(random)
            store(points, (axis, i), box[0, axis] + (box[1, axis] - box[0, axis]) * uniforms)
    for i in range(start, count, WIDTH):
        random, a, b = next_normals(random)
        random, c, _ = next_normals(random)
        for axis in range(3):
            store(points, (axis, i), root[axis, 0] * a + root[axis, 1] * b + root[axis, 2] * c)
    write_state(lanes, random)
    for k in range(weights.size):
        cumulative += (1 - share) * weights[k]
        end = count if k == weights.size - 1 else min(int(np.ceil(cumulative * count - offset)), count)
        for i in range(start, end):
            for axis in range(3):
                points[axis, i] += means[axis, k]
        start = max(start, end)
    return points


@kernel
def log_weights(points: Array, means: Array, heights: Array, whiten: Array, box: Array, share: float) -> Array:
    """log(prior / proposal), where the proposal over the prior is share + sum of heights x exp(-distance² / 2)."""
    count = points.shape[1]
    out, centres = np.empty(count, np.float32), np.zeros((heights.size, 3))
    for k in range(heights.size):
        for axis in range(3):
            centres[k, axis] = (
                whiten[axis, 0] * means[0, k] + whiten[axis, 1] * means[1, k] + whiten[axis, 2] * means[2, k]
            )
    for i in range(0, count, WIDTH):
        row, column, amplitude = load(points, (0, i), 0), load(points, (1, i), 0), load(points, (2, i), 0)
        a, b = whiten[0, 0] * row, whiten[1, 0] * row + whiten[1, 1] * column
        c = whiten[2, 0] * row + whiten[2, 1] * column + whiten[2, 2] * amplitude
        # Neighbouring points come from the same few Gaussians, so those in far rows can be passed over.
        top, bottom = points[0, i], points[0, i]
        for j in range(i, min(i + WIDTH, count)):
            top, bottom = min(top, points[0, j]), max(bottom, points[0, j])
        density = full(share + 1e-30)
        for k in range(heights.size):
            if whiten[0, 0] * top - 7 < centres[k, 0] < whiten[0, 0] * bottom + 7:
                u, v, w = a - centres[k, 0], b - centres[k, 1], c - centres[k, 2]
                density += max(heights[k], 1e-7) * exp(-0.5 * (u * u + v * v + w * w))
        inside = (row >= box[0, 0]) & (row <= box[1, 0]) & (column >= box[0, 1]) & (column <= box[1, 1])
        store(out, i, where(inside & (amplitude >= box[0, 2]) & (amplitude <= box[1, 2]), 0 - log(density), RULED_OUT))
    return out
