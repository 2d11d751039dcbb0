"""Nearest-neighbour association and the Kalman correction, for tracks whose matrices are too small for NumPy."""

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

    `means` is (5, tracks), and `places` is where they appear in the frame.
    """
    axes = len(places)
    root = np.empty((axes, axes))
    link = np.empty((axes, KINEMATIC_SIZE))
    residual = np.empty(axes)
    best = np.empty(axes)
    found = np.empty(len(covariances), np.int64)
    for track in range(len(covariances)):
        _whiten(covariances[track], slopes[track], error, root, link)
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
