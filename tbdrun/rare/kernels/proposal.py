"""The loops of the state-dependent proposal. `ball` is (axes, samples), and fills the unit ball evenly."""

import math

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import kernel


@kernel
def sample_gates(centres: Array, factors: Array, log_weights: Array, ball: Array) -> Array:
    """Return positions (axes, samples) in the gates, shared out in proportion to each gate's weight times its volume.

    A gate is the unit ball times its lower triangular factor, of `factors` (tracks, axes, axes), about its centre.
    """
    axes, count = ball.shape
    heaviest = log_weights.max()
    sums = np.empty(log_weights.size)
    total = 0.0
    for track in range(sums.size):
        weight = math.exp(log_weights[track] - heaviest)
        for axis in range(axes):
            weight *= factors[track, axis, axis]
        total += weight
        sums[track] = total
    positions = np.empty((axes, count), np.float32)
    track = 0
    for sample in range(count):
        while track < sums.size - 1 and sums[track] < total * (sample + 0.5) / count:
            track += 1
        for axis in range(axes):
            position = centres[axis, track]
            for other in range(axis + 1):
                position += factors[track, axis, other] * ball[other, sample]
            positions[axis, sample] = position
    return positions


@kernel
def grid_indices(positions: Array, ball: Array, radius: float, low: Array, oversampling: Array, grid: Array) -> Array:
    """Return flat grid indices (frames, samples) of `positions` (frames, axes, samples) plus `radius` times `ball`.

    `low` is the frame's lower edge. A position outside the frame gets the nearest index.
    """
    frames, axes, count = positions.shape
    indices = np.zeros((frames, count), np.int64)
    for frame in range(frames):
        for axis in range(axes):
            edge = low[axis]
            last = grid[axis] - 1.0
            for sample in range(count):
                along = (positions[frame, axis, sample] + radius * ball[axis, sample] - edge) * oversampling[axis]
                inside = min(along, last) if along > 0 else 0.0  # also for NaN
                indices[frame, sample] = indices[frame, sample] * grid[axis] + int(inside)
    return indices


@kernel
def mean_ratios(ratios: Array, proposed: Array) -> Array:
    """Return the mean of each frame's `ratios` over all positions, and over those `proposed`, as (2, frames)."""
    means = np.empty((2, len(ratios)))
    for frame in range(len(ratios)):
        anywhere = predicted = 0.0
        for position in range(ratios.shape[1]):
            anywhere += ratios[frame, position]
        for sample in range(proposed.shape[1]):
            predicted += ratios[frame, proposed[frame, sample]]
        means[0, frame] = anywhere / ratios.shape[1]
        means[1, frame] = predicted / proposed.shape[1]
    return means
