"""Gating and association with a compiled Kalman filter, for tracks whose matrices are too small for NumPy.

The equations are those of `shared/kalman.py`, in whitened form. With S = L L' and W' = L⁻¹ H P, an innovation v has the
squared Mahalanobis distance |L⁻¹ v|², and the update is m = m + W L⁻¹ v and P = P - W W'.
"""

import numpy as np

from tbdrun.arrays import AMPLITUDE, KINEMATIC_SIZE, Array
from tbdrun.filters.kernels.assignment import NONE
from tbdrun.numerics.jit import inline, kernel, subroutine

MISS = NONE


@subroutine
def _whitened_gain(covariance: Array, jacobian: Array, measurement_noise: Array, root: Array, gain: Array) -> None:
    """Fill `root` (axes, axes) with L, and `gain` (axes, 4) with W'."""
    for axis in range(len(jacobian)):
        for j in range(KINEMATIC_SIZE):
            gain[axis, j] = 0.0
            for i in range(KINEMATIC_SIZE):
                gain[axis, j] += jacobian[axis, i] * covariance[i, j]
        for other in range(axis + 1):
            entry = measurement_noise[axis, other]
            for j in range(KINEMATIC_SIZE):
                entry += gain[axis, j] * jacobian[other, j]
            for earlier in range(other):
                entry -= root[axis, earlier] * root[other, earlier]
            root[axis, other] = np.sqrt(entry) if other == axis else entry / root[other, other]
    for j in range(KINEMATIC_SIZE):
        _solve(root, gain[:, j])


@subroutine
def _solve(root: Array, values: Array) -> float:
    """Replace `values` by root⁻¹ values, and return their sum of squares."""
    squares = 0.0
    for axis in range(values.size):
        for earlier in range(axis):
            values[axis] -= root[axis, earlier] * values[earlier]
        values[axis] /= root[axis, axis]
        squares += values[axis] ** 2
    return squares


@inline
def _innovate(detection: Array, position: Array, periods: Array, innovation: Array) -> float:
    """Fill `innovation` (axes,) with the shortest step from the position to the detection, and return its square."""
    squares = 0.0
    for axis in range(innovation.size):
        innovation[axis] = detection[axis] - position[axis]
        if periods[axis]:
            innovation[axis] -= periods[axis] * np.rint(innovation[axis] / periods[axis])
        squares += innovation[axis] ** 2
    return squares


@inline
def _extent(root: Array, axis: int, gate: float, periods: Array) -> float:
    """Return how far a gate reaches from its centre along an axis, or infinity if that axis wraps."""
    variance = 0.0
    for other in range(axis + 1):
        variance += root[axis, other] ** 2
    return np.inf if periods[axis] else float(np.sqrt(gate * variance) * (1 + 1e-9))


@subroutine
def _list_in_box(
    detections: Array, unused: Array, positions: Array, track: int, root: Array, gate: float, periods: Array, out: Array
) -> int:
    """List the unused detections within a gate's extents on the first and last axes, and return their number."""
    last = len(positions) - 1
    rows, row, height = detections[0], positions[0, track], _extent(root, 0, gate, periods)
    columns, column, width = detections[last], positions[last, track], _extent(root, last, gate, periods)
    count = np.uint64(0)
    for peak in range(np.uint64(unused.size)):
        out[count] = peak
        count += np.uint64((abs(rows[peak] - row) <= height) & (abs(columns[peak] - column) <= width) & unused[peak])
    return int(count)


@subroutine
def _whiten(
    detections: Array, peak: int, positions: Array, track: int, periods: Array, root: Array, innovation: Array
) -> float:
    """Fill `innovation` with L⁻¹ v for one detection and one track, and return the squared Mahalanobis distance."""
    _innovate(detections[:, peak], positions[:, track], periods, innovation)
    return _solve(root, innovation)


@inline
def _correct(mean: Array, covariance: Array, gain: Array, whitened_innovation: Array) -> None:
    for axis in range(len(gain)):
        for i in range(KINEMATIC_SIZE):
            mean[i] += gain[axis, i] * whitened_innovation[axis]
            for j in range(KINEMATIC_SIZE):
                covariance[i, j] -= gain[axis, i] * gain[axis, j]


@kernel
def predict(
    means: Array, covariances: Array, count: int, transition: Array, shift: Array, process_noise: Array
) -> None:
    """Predict the first `count` of the means (5, tracks) and covariances (tracks, 4, 4), in place."""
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
                covariances[track, i, j] = process_noise[i, j]
                for k in range(KINEMATIC_SIZE):
                    covariances[track, i, j] += half[i, k] * transition[j, k]


@kernel
def gate_shapes(covariances: Array, jacobians: Array, measurement_noise: Array, gate: float) -> Array:
    """Return √gate L for each predicted covariance, as (tracks, axes, axes). `jacobians` may have one for all."""
    axes = len(measurement_noise)
    roots = np.zeros((len(covariances), axes, axes))
    gain = np.empty((axes, KINEMATIC_SIZE))
    for track in range(len(roots)):
        _whitened_gain(covariances[track], jacobians[track % len(jacobians)], measurement_noise, roots[track], gain)
    roots *= np.sqrt(gate)
    return roots


@kernel
def update_by_nearest(
    means: Array,
    covariances: Array,
    positions: Array,
    jacobians: Array,
    measurement_noise: Array,
    detections: Array,
    unused: Array,
    gate: float,
    periods: Array,
) -> Array:
    """Update each track in turn with the nearest unused detection in its gate. Return its index, or MISS, as (n,).

    `positions` (axes, n) are the predicted measurements of the first n tracks, and `detections` is (axes, peaks).
    `jacobians` is (n, axes, 4), or (1, axes, 4) if one serves them all. `periods` (axes,) are the frame's.
    """
    axes = len(positions)
    root = np.empty((axes, axes))
    gain = np.empty((axes, KINEMATIC_SIZE))
    innovation = np.empty(axes)
    in_box = np.empty(unused.size + 1, np.int64)
    found = np.empty(positions.shape[1], np.int64)
    for track in range(found.size):
        _whitened_gain(covariances[track], jacobians[min(track, len(jacobians) - 1)], measurement_noise, root, gain)
        count = _list_in_box(detections, unused, positions, track, root, gate, periods, in_box)
        found[track] = MISS
        nearest = gate
        for peak in in_box[:count]:
            distance = _whiten(detections, peak, positions, track, periods, root, innovation)
            if distance < nearest:
                nearest = distance
                found[track] = peak
        if found[track] == MISS:
            continue
        unused[found[track]] = False
        _whiten(detections, found[track], positions, track, periods, root, innovation)
        _correct(means[:, track], covariances[track], gain, innovation)
    return found


@kernel
def gated_detections(
    covariances: Array,
    positions: Array,
    jacobians: Array,
    measurement_noise: Array,
    detections: Array,
    periods: Array,
    gate: float,
    most: int,
) -> tuple[Array, Array]:
    """Return those of each track's `most` nearest detections that lie in its gate, and their log N(v; 0, S).

    Both are (n, most), with MISS in the places that are left. The arguments are as in `update_by_nearest`.
    """
    axes, tracks = positions.shape
    root = np.empty((axes, axes))
    gain = np.empty((axes, KINEMATIC_SIZE))
    innovation = np.empty(axes)
    near = np.full((tracks, most), MISS)
    log_densities = np.zeros((tracks, most))
    squares = np.empty(most)
    for track in range(tracks):
        _whitened_gain(covariances[track], jacobians[min(track, len(jacobians) - 1)], measurement_noise, root, gain)
        log_peak = -0.5 * axes * np.log(2 * np.pi)
        trace = 0.0
        for axis in range(axes):
            log_peak -= np.log(root[axis, axis])
            for other in range(axis + 1):
                trace += root[axis, other] ** 2
        for place in range(most):
            squares[place] = gate * trace  # no point of the gate is farther
        extent = np.inf if periods[0] else np.sqrt(gate * trace)
        first = positions[0, track]
        for peak in range(detections.shape[1]):
            if abs(detections[0, peak] - first) <= extent:
                square = _innovate(detections[:, peak], positions[:, track], periods, innovation)
                _insert(squares, near[track], square, peak)
        for place in range(most):
            if near[track, place] != MISS:
                distance = _whiten(detections, near[track, place], positions, track, periods, root, innovation)
                log_densities[track, place] = log_peak - distance / 2
                if not distance < gate:
                    near[track, place] = MISS
    return near, log_densities


@inline
def _insert(keys: Array, values: Array, key: float, value: int) -> None:
    """Put a key and its value in their place in the rising `keys`, whose last drops out."""
    for place in range(keys.size - 1, -1, -1):
        if not key < keys[place]:
            return
        if place + 1 < keys.size:
            keys[place + 1] = keys[place]
            values[place + 1] = values[place]
        keys[place] = key
        values[place] = value


@kernel
def update_by_assigned(
    means: Array,
    covariances: Array,
    positions: Array,
    jacobians: Array,
    measurement_noise: Array,
    detections: Array,
    periods: Array,
    amplitudes: Array,
    found: Array,
    unused: Array,
) -> None:
    """Update each track with its detection `found`, unless that is MISS, and clear the detection in `unused`.

    A track's amplitude is a fading mean of those of its detections. The rest is as in `update_by_nearest`.
    """
    axes = len(positions)
    root = np.empty((axes, axes))
    gain = np.empty((axes, KINEMATIC_SIZE))
    innovation = np.empty(axes)
    for track, peak in enumerate(found):
        if peak == MISS:
            continue
        _whitened_gain(covariances[track], jacobians[min(track, len(jacobians) - 1)], measurement_noise, root, gain)
        _whiten(detections, peak, positions, track, periods, root, innovation)
        _correct(means[:, track], covariances[track], gain, innovation)
        means[AMPLITUDE, track] += (amplitudes[peak] - means[AMPLITUDE, track]) / 4
        unused[peak] = False
