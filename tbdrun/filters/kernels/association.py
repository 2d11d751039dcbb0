"""Nearest-neighbour association and the Kalman filter, for tracks whose matrices are too small for NumPy."""

import numpy as np

from tbdrun.arrays import KINEMATIC_SIZE, Array
from tbdrun.numerics.jit import kernel, subroutine

MISS = -1


@subroutine
def _whiten(covariance: Array, slope: Array, error: Array, root: Array, link: Array) -> None:
    """Fill in the innovation covariance's lower root L, and `link` = L⁻¹ slope covariance."""
    for axis in range(len(slope)):
        for j in range(KINEMATIC_SIZE):
            link[axis, j] = 0.0
            for i in range(KINEMATIC_SIZE):
                link[axis, j] += slope[axis, i] * covariance[i, j]
        for other in range(axis + 1):
            entry = error[axis, other]
            for j in range(KINEMATIC_SIZE):
                entry += link[axis, j] * slope[other, j]
            for earlier in range(other):
                entry -= root[axis, earlier] * root[other, earlier]
            root[axis, other] = np.sqrt(entry) if other == axis else entry / root[other, other]
    for j in range(KINEMATIC_SIZE):
        _solve(root, link[:, j])


@subroutine
def _solve(root: Array, values: Array) -> float:
    """values = root⁻¹ values. Gives their sum of squares."""
    squares = 0.0
    for axis in range(values.size):
        for earlier in range(axis):
            values[axis] -= root[axis, earlier] * values[earlier]
        values[axis] /= root[axis, axis]
        squares += values[axis] ** 2
    return squares


@kernel
def predict(means: Array, covariances: Array, count: int, transition: Array, shift: Array, noise: Array) -> None:
    """The first `count` tracks, in place."""
    before = np.empty(KINEMATIC_SIZE)
    half = np.empty((KINEMATIC_SIZE, KINEMATIC_SIZE))
    for track in range(count):
        for i in range(KINEMATIC_SIZE):
            before[i] = means[i, track]
            for j in range(KINEMATIC_SIZE):
                half[i, j] = 0.0
                for k in range(KINEMATIC_SIZE):
                    half[i, j] += transition[i, k] * covariances[track, k, j]
        for i in range(KINEMATIC_SIZE):
            means[i, track] = shift[i]
            for j in range(KINEMATIC_SIZE):
                means[i, track] += transition[i, j] * before[j]
                covariances[track, i, j] = noise[i, j]
                for k in range(KINEMATIC_SIZE):
                    covariances[track, i, j] += half[i, k] * transition[j, k]


@kernel
def correct_by_nearest(
    means: Array,
    covariances: Array,
    places: Array,
    slopes: Array,
    error: Array,
    cells: Array,
    unused: Array,
    gate: float,
) -> Array:
    """Each track in turn takes the nearest unused detection inside its gate, in place. Gives which, or MISS.

    `means` is (5, tracks), and `places` is where the first few appear in the frame. One slope may serve them all.
    """
    axes = len(places)
    root = np.empty((axes, axes))
    link = np.empty((axes, KINEMATIC_SIZE))
    residual = np.empty(axes)
    best = np.empty(axes)
    found = np.empty(places.shape[1], np.int64)
    for track in range(found.size):
        _whiten(covariances[track], slopes[min(track, len(slopes) - 1)], error, root, link)
        found[track] = MISS
        nearest = gate
        for peak in range(unused.size):
            if not unused[peak]:
                continue
            for axis in range(axes):
                residual[axis] = cells[axis, peak] - places[axis, track]
            distance = _solve(root, residual)
            if distance < nearest:
                nearest = distance
                found[track] = peak
                best, residual = residual, best
        if found[track] == MISS:
            continue
        unused[found[track]] = False
        for axis in range(axes):
            for i in range(KINEMATIC_SIZE):
                means[i, track] += link[axis, i] * best[axis]
                for j in range(KINEMATIC_SIZE):
                    covariances[track, i, j] -= link[axis, i] * link[axis, j]
    return found
