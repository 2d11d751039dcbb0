"""Turning a filter's gates into shots, and shots into places. `ball` is (axes, shots), and fills the unit ball."""

import math

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.jit import kernel


@kernel
def shots_in_gates(centres: Array, shapes: Array, log_weights: Array, ball: Array) -> Array:
    """Each gate gets shots in proportion to its weight and its size."""
    axes, count = ball.shape
    heaviest = log_weights.max()
    sums = np.empty(log_weights.size)
    total = 0.0
    for track in range(sums.size):
        weight = math.exp(log_weights[track] - heaviest)
        for axis in range(axes):
            weight *= shapes[track, axis, axis]
        total += weight
        sums[track] = total
    shots = np.empty((axes, count), np.float32)
    track = 0
    for shot in range(count):
        while track < sums.size - 1 and sums[track] < total * (shot + 0.5) / count:
            track += 1
        for axis in range(axes):
            place = centres[axis, track]
            for other in range(axis + 1):
                place += shapes[track, axis, other] * ball[other, shot]
            shots[axis, shot] = place
    return shots


@kernel
def places_of(shots: Array, ball: Array, reach: float, points: Array, grid: Array) -> Array:
    """Numbers in the flattened grid as (frames, shots), from `shots` (frames, axes, shots) that stray by `reach`."""
    frames, axes, count = shots.shape
    places = np.zeros((frames, count), np.int64)
    for frame in range(frames):
        for axis in range(axes):
            last = grid[axis] - 1.0
            for shot in range(count):
                along = (shots[frame, axis, shot] + reach * ball[axis, shot] + 0.5) * points[axis]
                inside = min(along, last) if along > 0 else 0.0  # also for NaN
                places[frame, shot] = places[frame, shot] * grid[axis] + int(inside)
    return places
